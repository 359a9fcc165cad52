"""Ranks with rows of their own, and ranks that were given different problems."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from ranks import run_on
from scipy import sparse

import mpidyk

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(40, 3)), columns=list("abc"))
FRAME["y"] = np.where(FRAME.a + RNG.normal(size=40) > 0, "yes", "no")
LOSS = {"kind": "logistic", "label_column": "y"}


def box(**keys):
    return {"problem": {"shape": 3, **keys}, "node": [{"kind": "box", "upper": 1}, {"kind": "l2"}]}


def differing(rank, folder):
    """By the key that must be named: a config, and the arguments of the call."""
    large = np.zeros((300, 3))
    large[-1, -1] = rank
    rows = {"kind": "polyhedron", "upper": 1, "split": 2}
    (own := folder / f"own{rank}.csv").write_text(f"1\n2\n{rank}\n")
    return {
        "solver.tolerance": (box() | {"solver": {"tolerance": 10.0**-rank}}, {}),
        "solver.max_cycles": (box() | {"solver": {"max_cycles": 5 if rank else None}}, {}),
        "problem.target": (box(target=own), {}),
        "problem.weight": (box(weight=pd.Series(1, ["a", "b", f"c{rank}"])), {}),
        "node[0].A": ({"node": [rows | {"A": large}]}, {}),
        "node[1].A": ({"node": [{"kind": "l1"}, rows | {"A": sparse.csr_array(large)}]}, {}),
        "node[0].data": ({"node": [LOSS | {"data": FRAME[rank::2], "split": 2}]}, {}),
        "node[2].kind": ({"problem": {"shape": 1}, "node": [{"kind": "l1"}] * (2 + rank)}, {}),
        "node[0].scale": (
            {"node": [LOSS | {"data": FRAME, "split": "local", "scale": 1 + rank}]},
            {},
        ),
        "the argument output": (box(), {"output": folder / f"{rank}.h5"}),
        "the argument resume": (box(), {"output": folder / "r.h5", "resume": rank == 1}),
    }


def refusals(folder):
    from mpi4py import MPI

    said = {}
    for key, (config, arguments) in differing(MPI.COMM_WORLD.rank, folder).items():
        with pytest.raises(mpidyk.ConfigError) as caught:
            mpidyk.solve(config, **arguments)
        said[key] = MPI.COMM_WORLD.allgather(str(caught.value))
    return said


def answers(folder):
    from mpi4py import MPI

    rank, opened = MPI.COMM_WORLD.rank, set()
    sys.addaudithook(lambda event, args: event == "open" and opened.add(str(args[0])))
    (copy := folder / f"copy{rank}.csv").write_text("3\n4\n0\n")
    one_class = FRAME[FRAME.y == ("no", "yes")[rank]][list(("abcy", "ycab")[rank])]
    rows = pd.DataFrame(np.eye(3)[[rank]], [f"cap{rank}"], list("abc"))[list(("abc", "cab")[rank])]
    caps = {"kind": "polyhedron", "name": "caps", "A": rows, "upper": rank, "split": "local"}
    configs = {
        "copies": box(target=copy),
        "types": box(target=[3, 4, 0] if rank else np.array([3, 4, 0], np.float32)),
        "local": {"node": [LOSS | {"data": one_class, "split": "local"}]},
        "idle rank": {"node": [LOSS | {"data": FRAME[: 40 * rank], "split": "local"}]},
        "pattern": {"node": [LOSS | {"data": folder / "part*.csv"}, {"kind": "zero"}]},
        "rows": {"problem": {"target": 5}, "node": [caps]},
    }
    results = {name: mpidyk.solve(config) for name, config in configs.items()}
    return results, MPI.COMM_WORLD.allgather(
        {name[-5] for name in opened if "/part" in name and name.endswith(".csv")}
    )


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for k, word in enumerate(("no", "yes")):
        FRAME[FRAME.y == word][list(("abcy", "ycab")[k])].to_csv(
            folder / f"part{k}.csv", index=False
        )
    return run_on(2, {job.__name__: partial(job, folder) for job in (refusals, answers)})


@pytest.mark.launches
def test_ranks_that_differ_are_all_refused(launched):
    for key, (first, second) in launched["refusals"].items():
        assert first == second
        assert first.startswith(f"{key}: ") and 'split = "local"' in first


@pytest.mark.launches
def test_the_same_values_in_another_form_or_place_agree(launched):
    results, _ = launched["answers"]
    for name in ("copies", "types"):
        assert results[name].x == pytest.approx([1, 1, 0], abs=1e-4)


@pytest.mark.launches
def test_shards_give_the_model_of_all_rows(launched):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(fit_intercept=False, tol=1e-10).fit(FRAME[list("abc")], FRAME.y)
    results, opened = launched["answers"]
    for name in ("local", "idle rank", "pattern"):
        assert results[name].x == pytest.approx(model.coef_[0], abs=1e-3)
        assert results[name].names == (list("abc"),)
    assert opened == [{"0"}, {"1"}]
    assert results["rows"].x == pytest.approx([0, 1, 5], abs=1e-4)
