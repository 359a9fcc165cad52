"""The accelerated method on the paper's experiments, and every method at the rounding floor."""

import numpy as np
import pytest
from ranks import solve_on
from small_problems import EXPERIMENTS, METHODS, ball, box, experiment, halfspace, level_ball, solve

import mpidyk


def accelerated(number, treatment, seed=0, cycles=150):
    return experiment(number, treatment, seed, method="accelerated", max_cycles=cycles)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("number", "treatment"), EXPERIMENTS)
def test_it_reaches_the_planted_answer_within_150_cycles_and_stays(number, treatment, seed):
    result = mpidyk.solve(accelerated(number, treatment, seed))
    assert (result.status, result.cycles) == ("cycle_limit", 150)
    assert result.trace["distance"].min() <= 1e-12
    assert result.trace["dual_gap"].min() > -1e-11
    assert result.x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("number", "treatment"), EXPERIMENTS)
def test_kinks_do_not_keep_it_from_a_tight_tolerance(number, treatment, seed):
    config = accelerated(number, treatment, seed, cycles=300)
    config["solver"]["tolerance"] = 1e-11
    assert mpidyk.solve(config).status == "solved"


@pytest.mark.parametrize("number", [2, 4])
def test_steep_oracles_with_large_values_take_few_cycles(number):
    """At this size the first cuts are thousands of times too steep, and the values near -1e7."""
    planted = {"experiment": number, "treatment": "subgradient", "dimension": 10_000, "seed": 1}
    result = mpidyk.solve({"planted": planted, "solver": {"max_cycles": 100}})
    assert result.status == "solved"
    assert result.x == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_the_same_run_twice_gives_the_same_bits(ranks):
    config = {"planted": {"experiment": 4, "treatment": "subgradient", "seed": 7}}
    first, second = solve_on(ranks, {0: config, 1: config}).values()
    assert (first.method, first.status) == ("accelerated", "solved")
    assert first.x == pytest.approx(1, abs=1e-4)
    assert first.x.tobytes() == second.x.tobytes()
    assert np.array_equal(first.trace["gap"], second.trace["gap"])


SMOOTH = {"kind": "quadratic", "diagonal": [1.0, 3.0]}
ROWS = {"kind": "polyhedron", "A": [[1, 1], [1, 0], [0, 1]], "upper": [1, 2, 3], "split": 2}
AT_THE_FLOOR = {
    "lens": ([0, 3], [ball([-0.6, 0]), ball([0.6, 0])], [0, 0.8]),
    "level sets": ([0, 3], [level_ball([-0.6, 0]), level_ball([0.6, 0])], [0, 0.8]),
    "one point": ([5, -7], [box(upper=1), box(lower=1)], [1, 1]),
    "a line": ([2, 0], [halfspace([1, 1], 0.3), halfspace([-3, -3], -0.9)], [1.15, -0.85]),
    "rows": ([2, 2], [ROWS], [0.5, 0.5]),
    "cuts": ([3, 7], [SMOOTH, SMOOTH | {"use": "subgradient"}], [1, 1]),
    "zero": ([0.5, -0.2], [{"kind": "l1"}, {"kind": "l2", "use": "subgradient"}], [0, 0]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", AT_THE_FLOOR)
def test_tolerance_0_runs_to_its_limit_at_the_rounding_floor(name, method):
    target, nodes, x = AT_THE_FLOOR[name]
    result = solve(target, nodes, method, tolerance=0, max_cycles=400)
    assert (result.status, result.cycles) == ("cycle_limit", 400)
    assert result.x == pytest.approx(x, abs=1e-6)
    assert result.trace["dual_bound"].max() <= result.objective + 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_rows_and_oracles_together_reach_a_tight_tolerance(seed):
    """The answer is planted: the target is x plus a normal of the rows and the loss's gradient."""
    rng = np.random.default_rng(seed)
    x, rows, samples = rng.normal(size=8), rng.normal(size=(24, 8)), rng.normal(size=(24, 8))
    binds, y = np.arange(24) < 4, rng.normal(size=24)
    nodes = [
        {"kind": "polyhedron", "A": rows, "upper": rows @ x + ~binds, "split": 2},
        {"kind": "least_squares", "A": samples, "y": y, "use": "subgradient"},
    ]
    result = solve(x + binds @ rows + (samples @ x - y) @ samples, nodes, tolerance=1e-11)
    assert result.status == "solved"
    assert result.x == pytest.approx(x, abs=1e-6)


def test_an_oracle_that_bends_far_more_than_the_weight():
    rng = np.random.default_rng(0)
    samples, y, target = rng.normal(size=(60, 20)), rng.normal(size=60), rng.normal(size=20)
    node = {"kind": "least_squares", "A": samples, "y": y, "use": "subgradient"}
    result = solve(target, [node], weight=0.01, max_cycles=400)
    x = np.linalg.solve(samples.T @ samples + 0.01 * np.eye(20), y @ samples + 0.01 * target)
    assert result.status == "solved"
    assert result.x == pytest.approx(x, abs=1e-6)
