"""Nodes that do not wait for each other."""

import time

import numpy as np
import pytest
from ranks import solve_on


def sleepy_clip(x, longest, rng=None):
    time.sleep(longest * (rng.random() ** 4 if rng else 1))
    return np.minimum(x, 1.0)


def config_of(delays, graph, rng=None, **solver):
    """The answer is the mean of the targets, clipped at 1."""
    nodes = [
        {"kind": "python", "project": sleepy_clip, "args": {"longest": delay, "rng": rng}}
        | {"target": [k, -k, 0.5]}
        for k, delay in enumerate(delays)
    ]
    return {"node": nodes, "graph": graph, "schedule": {"kind": "async"}, "solver": solver}


@pytest.mark.launches
def test_a_slow_node_does_not_hold_the_others_back():
    config = config_of([0.04] + [0.002] * 7, {"kind": "ring"}, tolerance=0, max_cycles=12)
    steps = solve_on(8, {0: config})[0].nodes["steps"]
    assert steps[1:].min() >= 3 * steps[0] > 0


@pytest.mark.parametrize("ranks", [2, 5])
def test_runs_with_random_delays_end_with_true_bounds(ranks):
    """One launch holds all the runs, so a message left in flight would spoil the next."""
    configs = {}
    for seed in range(50 if ranks == 2 else 25):
        rng = np.random.default_rng([ranks, seed])
        graph = {"kind": str(rng.choice(["ring", "star", "complete", "path"]))}
        ending = (
            {"tolerance": 1e-4} if seed % 25 == 24 else {"tolerance": 0, "max_cycles": 1 + seed % 5}
        )
        configs[seed] = config_of([5e-4] * 6, graph, rng, **ending)
        configs[seed]["schedule"]["coordinates"] = rng.choice([0.4, 1.0])
    x = np.array([1, -2.5, 0.5])
    optimum = sum(np.sum((x - [k, -k, 0.5]) ** 2) / 2 for k in range(6))
    for seed, result in solve_on(ranks, configs).items():
        bounds = result.trace["dual_bound"]
        assert bounds.max() <= optimum + 1e-12, seed
        assert (bounds[1:] >= bounds[:-1] - 1e-12).all(), seed
        # No set acts on these two, so only an inconsistent snapshot could move their mean.
        assert result.x[1:] == pytest.approx(x[1:], abs=1e-13), seed
        assert result.status == ("solved" if result.tolerance else "cycle_limit"), seed
        if result.tolerance:
            assert result.x == pytest.approx(x, abs=1e-3), seed
