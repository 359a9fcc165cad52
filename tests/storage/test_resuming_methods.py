"""Each of the methods that `accelerated` chooses resumes bit for bit, also across a hand-over."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from ranks import run_on
from resumable import assert_same_run, interrupt

import mpidyk
from mpidyk.network.comm import world
from mpidyk.solver.methods.relay import Relay

TIGHT = 1e-13
_rng = np.random.default_rng(6)
TARGET, A, LABELS = 3 * _rng.normal(size=8), _rng.normal(size=(30, 8)), np.resize([1.0, -1.0], 30)
ROWS = {"kind": "polyhedron", "A": A[:12], "upper": 1.0, "split": 2}
LOGISTIC = {"kind": "logistic", "A": A, "y": LABELS, "split": 2}
CASES = {
    "rows": (TARGET, 1, [ROWS, {"kind": "hinge", "A": A, "y": LABELS}], ["Interior", "Envelopes"]),
    "linear": (TARGET, 0, [ROWS, {"kind": "l1"}, {"kind": "quadratic", "b": -A[0]}], ["Interior"]),
    "pieces": (
        TARGET,
        0,
        [LOGISTIC, {"kind": "total_variation"}, {"kind": "ball", "radius": 0.2, "center": 0.1}],
        ["Envelopes"],
    ),
    "correlation": (
        _rng.uniform(-1, 1, (8, 8)),
        1,
        [{"kind": "psd"}, {"kind": "unit_diagonal"}],
        ["DualNewton"],
    ),
    "image": (
        _rng.normal(size=(100, 100)),
        1,
        [{"kind": "total_variation", "scale": 0.2}, {"kind": "box", "lower": -1}],
        ["Momentum"],
    ),
    "oracles": (
        TARGET,
        1e-3,
        [LOGISTIC | {"use": "subgradient"}, ROWS, {"kind": "l1", "use": "level_set", "level": 0.3}],
        ["QuasiNewton", "Envelopes"],
    ),
    "oracles without a weight": (
        TARGET,
        0,
        [LOGISTIC | {"use": "subgradient"}, {"kind": "l1", "use": "level_set", "level": 0.3}],
        ["Envelopes"],
    ),
}
"""The target, weight and nodes, and the methods that take the first turns."""


def config(name, **solver):
    target, weight, nodes, _ = CASES[name]
    return {"problem": {"target": target, "weight": weight}, "node": nodes, "solver": solver}


def watched(problem):
    """The result, and the method that took each cycle."""
    turns, take = [], Relay.take

    def noting(relay, *arguments):
        outcome = take(relay, *arguments)
        turns.append(type(relay.method).__name__)
        return outcome

    with patch.object(Relay, "take", noting):
        return mpidyk.solve(problem), turns


def broken_and_whole(name, path):
    problem = config(name, tolerance=TIGHT, max_cycles=12 if name == "image" else 60)
    whole, turns = watched(problem)
    changes = [cycle for cycle in range(1, len(turns)) if turns[cycle] != turns[cycle - 1]]
    stops = {1, 2, 4, 9, *(cycle + step for cycle in changes for step in (0, 1, 3))}
    for cycle in sorted(stop for stop in stops if stop < whole.cycles):
        if cycle - 1 in stops:  # too soon for a signal
            mpidyk.solve(config(name, tolerance=TIGHT, max_cycles=cycle), output=path, resume=True)
        else:
            interrupt(problem, path, cycle, world())
    return mpidyk.solve(problem, output=path, resume=True), whole, list(dict.fromkeys(turns))


def assert_resumed(name, broken, whole, methods):
    expected = CASES[name][-1]
    assert methods[: len(expected)] == expected
    assert_same_run(broken, whole)
    for table, values in whole.multipliers.items():
        np.testing.assert_array_equal(broken.multipliers[table], values)


@pytest.mark.parametrize("name", CASES)
def test_on_one_process(name, tmp_path):
    assert_resumed(name, *broken_and_whole(name, tmp_path / "run.h5"))


def stop_early(name, path):
    interrupt(config(name), path, 3, world())


def finish(name, path):
    return mpidyk.solve(config(name, max_cycles=500), output=path, resume=True)


@pytest.mark.launches
def test_on_two_ranks_and_from_one_number_of_ranks_to_another(tmp_path):
    jobs = {}
    for name in CASES:
        stop_early(name, tmp_path / f"{name} up.h5")
        for way, job in [("same", broken_and_whole), ("up", finish), ("down", stop_early)]:
            jobs[name, way] = partial(job, name, tmp_path / f"{name} {way}.h5")
    results = run_on(2, jobs)
    for name in CASES:
        assert_resumed(name, *results[name, "same"])
        whole = mpidyk.solve(config(name, max_cycles=500))
        for moved in (results[name, "up"], finish(name, tmp_path / f"{name} down.h5")):
            assert moved.status == whole.status == "solved", name
            assert moved.objective == pytest.approx(whole.objective, rel=1e-7, abs=1e-9), name
            assert moved.cycles <= 2 * whole.cycles, name
            assert moved.trace["objective"][:3] == pytest.approx(whole.trace["objective"][:3], 1e-2)
