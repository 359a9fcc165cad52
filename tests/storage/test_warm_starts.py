"""Warm starts from results in memory, and what they carry besides the duals."""

import pickle
from functools import partial

import manual
import numpy as np
import pytest
from ranks import run_on

import mpidyk
from mpidyk.solver.driver import Solver
from mpidyk.storage import reading

TARGET = np.linspace(-3, 5, 8)
ANSWER = np.minimum(np.sign(TARGET) * np.maximum(np.abs(TARGET) - 1, 0), 2)


def config(**solver):
    nodes = [{"kind": "box", "upper": 2.0}, {"kind": "zero"}, {"kind": "l1"}]
    solver = {"method": "dykstra", "tolerance": 1e-9} | solver
    return {"problem": {"target": TARGET}, "node": nodes, "solver": solver}


def assert_warm(result):
    assert result.status == "solved" and result.cycles <= 3
    assert result.x == pytest.approx(ANSWER, abs=1e-7)


def test_every_source_hands_over_duals_memory_and_x(tmp_path, monkeypatch):
    path, seen, plain = tmp_path / "run.h5", [], Solver.warm_start

    def spy(solver, load_duals, load_memory, x):
        seen.append(([load_memory(node).tolist() for node in range(3)], x(np.array([7, 0]))))
        plain(solver, load_duals, lambda node: np.empty(0), x)

    monkeypatch.setattr(Solver, "memory", lambda _, node: np.full(node, node + 0.5))
    monkeypatch.setattr(Solver, "warm_start", spy)
    cold = mpidyk.solve(config(), output=path)
    assert cold.cycles > 20
    sources = [cold, pickle.loads(pickle.dumps(cold)), mpidyk.load(path), path]
    sources.append(mpidyk.solve(config(), output=path, resume=True))
    monkeypatch.setattr(reading, "_MOST_DUALS", 0)
    for source in [*sources, mpidyk.load(path)]:
        assert_warm(mpidyk.solve(config(warm_start=source)))
        memory, x = seen.pop()
        assert memory == [[], [1.5], [2.5, 2.5]] and x == pytest.approx([2, -2], abs=1e-7)


def test_loaded_result_outlives_its_file_and_its_uses(tmp_path):
    mpidyk.solve(config(), output=tmp_path / "run.h5")
    loaded = mpidyk.load(tmp_path / "run.h5")
    (tmp_path / "run.h5").unlink()
    mpidyk.solve(config(warm_start=loaded) | {"problem": {"target": -TARGET}})
    assert_warm(mpidyk.solve(config(warm_start=loaded)))


def test_path_of_the_manual_ends_at_its_answer():
    blocks = manual.blocks("checkpoints.md")
    variables = {}
    exec(next(code for language, code in blocks if language == "python"), variables)
    assert variables["result"].x == pytest.approx([3, -1.7, 0.2], abs=1e-6)


def test_result_without_duals_is_refused():
    failed = mpidyk.solve(config() | {"node": [{"kind": "python", "project": lambda x: 1 / 0}]})
    with pytest.raises(mpidyk.ConfigError, match="status error has no duals"):
        mpidyk.solve(config(warm_start=failed))


def again(reverse):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    ranks = world.Split(0, -world.rank if reverse else world.rank)
    return mpidyk.solve(config(warm_start=mpidyk.solve(config())), ranks)


@pytest.mark.launches
def test_duals_stay_with_their_ranks_and_follow_nodes_that_move():
    results = run_on(2, {reverse: partial(again, reverse) for reverse in (False, True)})
    for result in results.values():
        assert_warm(result)
    with pytest.warns(RuntimeWarning, match="of the 3 nodes start cold"):
        alone = mpidyk.solve(config(warm_start=results[False]))
    assert alone.x == pytest.approx(ANSWER, abs=1e-7)
