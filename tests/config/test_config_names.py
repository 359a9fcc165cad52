"""Inputs that name the same things are matched by name, or refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mpidyk.config import read_config
from mpidyk.errors import ConfigError
from mpidyk.files import blocks

ABC, CAB = list("abc"), list("cab")
VALUES = pd.Series([1.0, 2.0, 3.0], ABC)
SQUARE = pd.DataFrame([[1, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 1]], ABC, ABC)
ROWS = pd.DataFrame([[1.0, 2, 3], [4, 5, 7]], ["p", "q"], ABC)
PSD = [{"kind": "psd"}]


def problem_of(*nodes, **problem):
    return read_config({"problem": problem, "node": list(nodes)}).problem


def digests(*nodes, **problem):
    """Equal ones mean that the solver is given the same numbers."""
    return [node.load().fingerprint() for node in problem_of(*nodes, **problem).nodes]


NODES = {
    "box": lambda put: {"kind": "box", "upper": put(VALUES)},
    "fixed": lambda put: {"kind": "fixed", "mask": put(VALUES - 1), "values": put(VALUES)},
    "hessian": lambda put: {"kind": "quadratic", "A": put(SQUARE), "b": put(VALUES)},
    "factor": lambda put: {"kind": "quadratic", "factor": put(ROWS.T, columns=False)},
    "rows": lambda put: {"kind": "polyhedron", "A": put(ROWS, rows=False), "upper": put(ROWS.c)},
    "split": lambda put: NODES["rows"](put) | {"split": 2},
    "loss": lambda put: {"kind": "huber", "A": put(ROWS, rows=False), "y": put(ROWS.a)},
    "some": lambda put: {"kind": "box", "variables": [0, 2], "upper": put(VALUES[["a", "c"]])},
}


@pytest.mark.parametrize("name", NODES)
def test_any_order_gives_the_same_problem(given, name):
    def shuffled(value, rows=True, columns=True):
        value = value.iloc[::-1] if rows else value
        if columns and value.ndim == 2:
            value = value.iloc[:, np.roll(range(value.shape[1]), 1)]
        return given(value)

    plain = NODES[name](lambda value, **_: value.to_numpy())
    assert digests(NODES[name](shuffled), target=given(VALUES)) == digests(plain, shape=3)


def test_a_square_matrix_follows_its_columns_and_others_follow_it(given):
    weight = given((10 * SQUARE).loc[CAB, ["b", "c", "a"]])
    problem = problem_of(*PSD, target=given(SQUARE.loc[CAB]), weight=weight)
    assert problem.target(None).tolist() == SQUARE.to_numpy().ravel().tolist()
    assert problem.weight(np.array([5, 1])).tolist() == [2, 5]
    assert problem.names() == (ABC, ABC)


def test_a_header_alone_orders_both_axes_of_a_symmetric_matrix():
    weight = SQUARE.loc[CAB, CAB].reset_index(drop=True)
    problem = problem_of(*PSD, target=SQUARE, weight=weight)
    assert problem.weight(None).tolist() == problem.target(None).tolist()


def test_axes_of_different_things_stay_as_they_are():
    plan = pd.DataFrame(np.arange(9.0).reshape(3, 3), list("cbz"), ABC)
    problem = problem_of({"kind": "l1"}, target=plan)
    assert (problem.target(None).tolist(), problem.names()) == ([*range(9)], (list("cbz"), ABC))
    assert problem_of(*PSD, target=SQUARE.set_axis(list("xyz"))).names() == (ABC, ABC)


@pytest.mark.parametrize(
    ("node", "target", "said"),
    [
        ({"kind": "box", "upper": VALUES.set_axis(list("abd"))}, VALUES, "have d and only .* c;"),
        ({"kind": "box", "upper": VALUES[:2]}, VALUES, "only the entries of problem.target have c"),
        ({"kind": "box", "upper": VALUES[list("abca")]}, VALUES, "'a' repeats"),
        ({"kind": "box", "upper": pd.Series([1, 2], [1, 0])}, pd.Series([1, 2]), "shuffled"),
        ({"kind": "psd"}, SQUARE.set_axis(list("abd")), "rows of problem.target have d"),
        ({"kind": "polyhedron", "A": ROWS, "upper": VALUES[:2]}, VALUES, "have a, b and .* p, q"),
        ({"kind": "huber", "A": pd.DataFrame(np.eye(2)), "y": pd.Series([1, 2])[::-1]}, 0, "shuff"),
    ],
)
def test_names_that_cannot_be_matched_are_refused(node, target, said):
    with pytest.raises(ConfigError, match=said):
        problem = problem_of(node, target=target)
        problem.nodes[0].load(), problem.target(None)


def test_names_can_be_set_aside_and_their_case_does_not_count(tmp_path):
    (path := tmp_path / "u.csv").write_text("item,cap\nC,3\n B ,2\nA,1\n")
    for upper, plain in ((path, [1, 2, 3]), ({"file": path, "names": False}, [3, 2, 1])):
        expected = digests({"kind": "box", "upper": plain})
        assert digests({"kind": "box", "upper": upper}, target=VALUES) == expected


def test_the_names_of_x_and_of_rows(given):
    rows = {"kind": "polyhedron", "name": "r", "A": given(ROWS), "upper": 1, "split": 2}
    bounds = {"kind": "polyhedron", "name": "s", "A": np.ones((2, 3)), "upper": given(ROWS.a)}
    problem = problem_of(rows, bounds, {"kind": "box", "name": "t", "variables": [2]})
    assert problem.names() == (ABC,)
    found = {table: read() for table, read in problem.row_names.items()}
    assert found == {"r": ["p", "q"], "s": ["p", "q"], "t": ["c"]}
    assert problem_of({"kind": "l1"}, target=pd.Series([1, 2])).names() == ()


HOLED = SQUARE.mask(SQUARE == 0.1)
KNOWN = HOLED.notna().to_numpy().ravel()


@pytest.mark.parametrize("keys", [{"missing": "free"}, {"weight": HOLED.notna().astype(int)}])
def test_missing_pairs_get_the_weight_0(given, keys):
    upper = HOLED.where(np.tri(3).T > 0)
    for target in (HOLED, upper):
        problem = problem_of(*PSD, target=given(target), **keys)
        assert problem.weight(None).tolist() == KNOWN.tolist()
        assert problem.target(None).tolist() == HOLED.fillna(0).to_numpy().ravel().tolist()
        assert problem.target(np.array([2, 1])).tolist() == [0, 0.5]


@pytest.mark.parametrize("keys", [{}, {"weight": 1 - np.eye(3)}])
def test_a_hole_with_weight_is_placed(given, keys):
    with pytest.raises(ConfigError, match=r"(line 2: column 4|\[0, 2\]).*problem.missing"):
        problem_of(*PSD, target=given(HOLED), **keys).target(None)


@pytest.mark.parametrize(
    "target",
    [
        [1, None, 3],
        np.ma.masked_equal([1, 2, 3], 2),
        pd.Series([1, None, 3], dtype="Int64"),
        "1\n\n3\n",
        'v\n1\n""\n3\n',
        "1,,3\n",
        "a,1\nb,\nc,3\n",
    ],
)
def test_a_hole_in_a_vector(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    if isinstance(target, str):
        Path("t.csv").write_text(target)
        target = "t.csv"
    for keys in ({"missing": "free"}, {"weight": [1, 0, 1]}):
        problem = problem_of({"kind": "monotone"}, target=target, **keys)
        assert problem.target(None).tolist() == [1, 0, 3]
        assert problem.weight(None).tolist() == [1, 0, 1]


def test_a_part_of_a_long_polyhedron_parses_only_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 200)
    rows = pd.DataFrame(np.arange(900.0).reshape(300, 3), [f"r{k}" for k in range(300)], ABC)
    (tmp_path / "A.csv").write_text(rows[CAB].to_csv().replace("r299,", "r299,x"))
    node = {"kind": "polyhedron", "A": rows.to_numpy(), "upper": rows.a.to_numpy(), "split": 3}
    named = node | {"A": tmp_path / "A.csv", "upper": rows.a[::-1]}
    parts = problem_of(named, target=VALUES).nodes
    assert parts[1].load().fingerprint() == digests(node)[1]
    with pytest.raises(ConfigError, match="line 301: column 2"):
        parts[2].load()
