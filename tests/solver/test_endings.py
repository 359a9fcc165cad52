"""What a run holds when it ends at a limit, without a bound, or with a weight of 0."""

import time

import numpy as np
import pytest
from ranks import solve_on

import mpidyk


def config(nodes, target=(0.0, 0.0, 0.0), weight=0, **solver):
    problem = {"target": np.array(target), "weight": weight}
    return {"problem": problem, "node": nodes, "solver": {"max_cycles": 300} | solver}


def linear(*b):
    return {"kind": "quadratic", "b": list(b)}


SEPARABLE = {"A": [[1.0, 0, 0], [-1, 0.5, 0]], "y": [1, -1]}
ROWS = np.array([[1.0, -1, 0], [0, 1, -2], [-1, 0, 0]])
UNBOUNDED = {
    "no set": ([linear(1, -2, 0)], lambda d: d[0] - 2 * d[1], lambda d: 0),
    "box": (
        [linear(-1, 1, 1), {"kind": "box", "lower": 0}],
        lambda d: d[1] + d[2] - d[0],
        lambda d: -d.min(),
    ),
    "rows": (
        [linear(-1, 0, 0.1), {"kind": "polyhedron", "A": ROWS, "upper": [1, 2, -3], "split": 3}],
        lambda d: 0.1 * d[2] - d[0],
        lambda d: (ROWS @ d).max(),
    ),
    "singular Hessian": (
        [{"kind": "quadratic", "factor": [1, 1, 0], "b": [1, 0, 0]}, {"kind": "zero"}],
        lambda d: d[0],
        lambda d: abs(d[0] + d[1]),
    ),
    "cone": (
        [linear(1, -1, -1), {"kind": "second_order_cone"}],
        lambda d: d[0] - d[1] - d[2],
        lambda d: np.hypot(*d[1:]) - d[0],
    ),
    "l1": ([linear(0.5, 1.1, 0), {"kind": "l1"}], lambda d: d @ [0.5, 1.1, 0] + abs(d).sum(), None),
    "l2 by its oracle": (
        [linear(1, 1, 0), {"kind": "l2", "use": "subgradient"}],
        lambda d: d[0] + d[1] + np.linalg.norm(d),
        None,
    ),
    "logistic": (
        [linear(-0.1, 0, 0), {"kind": "logistic", **SEPARABLE}],
        lambda d: -0.1 * d[0] + max(-d[0], 0) + max(0.5 * d[1] - d[0], 0),
        None,
    ),
}
"""The nodes, the objective's slope far along d, and how fast d leaves its domain."""


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_unbounded_problem_gives_its_ray(ranks):
    configs = {name: config([*case[0], {"kind": "zero"}]) for name, case in UNBOUNDED.items()}
    results = solve_on(ranks, configs)
    assert {name: r.status for name, r in results.items()} == dict.fromkeys(configs, "unbounded")
    for name, (_, slope, leaving) in UNBOUNDED.items():
        ray = results[name].certificate["ray"]
        ray = ray / np.linalg.norm(ray)
        assert slope(ray) < -1e-4, name
        assert not leaving or leaving(ray) < 1e-7, name


def test_a_ray_leaves_weighted_variables_alone_and_is_stored(tmp_path):
    mpidyk.solve(config([linear(1, 1, 1)], weight=[1, 0, 1e-12]), output=tmp_path / "run.h5")
    result = mpidyk.load(tmp_path / "run.h5")
    ray = result.certificate["ray"]
    assert result.status == "unbounded"
    assert ray / abs(ray).max() == pytest.approx([0, -1, 0], abs=1e-9)


BOUNDED = {
    "a far bound": ([linear(-1, 0, 0), {"kind": "box", "upper": 1e9}], 0, -1e9),
    "a tiny weight": ([linear(-1, 0, 0)], 1e-12, -5e11),
    "a thin wedge": (
        [linear(-1, 0, 0), {"kind": "polyhedron", "A": [[1e-6, 1, 0], [0, -1, 0]], "upper": 1}],
        0,
        -2e6,
    ),
    "a flat direction": ([linear(1, 0, 0), {"kind": "box", "lower": 2}], 0, 2),
    "a slope just too weak": ([linear(0.999, 0, 0), {"kind": "l1"}], 0, 0),
    "an exact fit": ([{"kind": "least_squares", "A": ROWS, "y": [1, 2, 3]}], 0, 0),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_what_only_looks_unbounded_is_solved(name):
    nodes, weight, objective = BOUNDED[name]
    result = mpidyk.solve(config(nodes, weight=weight))
    assert result.status == "solved"
    assert result.objective == pytest.approx(objective, rel=1e-7, abs=1e-9)


def test_a_ray_beside_an_empty_set_is_infeasible():
    clash = {"kind": "polyhedron", "A": [[0, 1, 1], [0, -1, -1]], "upper": [1, -1.001], "split": 2}
    assert mpidyk.solve(config([linear(1, 0, 0), clash])).status == "infeasible"


def test_an_infimum_that_is_not_attained_is_not_unbounded():
    result = mpidyk.solve(config([{"kind": "logistic", **SEPARABLE}]))
    assert result.status in ("solved", "stalled", "cycle_limit")
    assert result.objective < 1e-6


def fit(weight, **solver):
    rng = np.random.default_rng(2)
    A, y = rng.normal(size=(30, 3)), rng.choice([-1.0, 1.0], 30)
    result = mpidyk.solve(config([{"kind": "logistic", "A": A, "y": y}], [3] * 3, weight, **solver))
    terms = A * (y / (1 + np.exp(y * (A @ result.x))))[:, None]
    return result, abs(terms.sum(axis=0)) / abs(terms).sum(axis=0)


def test_imbalance_is_the_net_force_where_the_weight_is_0():
    early, share = fit(0, max_cycles=1)
    assert early.status == "cycle_limit" and share.max() > 1e-4
    assert share.max() / 30 < early.imbalance <= min(early.accuracy, 30 * share.max())
    late, share = fit(0)
    assert late.status == "solved" and share.max() < 1e-7
    assert late.imbalance == late.trace["imbalance"][-1] <= late.tolerance
    assert fit(1, max_cycles=1)[0].imbalance == 0


@pytest.mark.parametrize("method", ["dykstra", "haugazeau"])
@pytest.mark.parametrize("weight", [0, [1, 0, 1]], ids=str)
def test_the_papers_methods_refuse_a_weight_of_0(method, weight):
    with pytest.raises(mpidyk.ConfigError, match="accelerated"):
        mpidyk.solve(config([{"kind": "ball", "radius": 1}], weight=weight, method=method))


@pytest.mark.parametrize("weight", [1e-4, 1e-10, 0])
@pytest.mark.parametrize("use", ["prox", "subgradient"])
@pytest.mark.parametrize("loss", ["least_squares", "hinge"])
def test_the_point_kept_at_a_limit_is_as_good_as_the_trace(loss, use, weight):
    """Without sets every point is feasible, so the objective alone tells garbage."""
    rng = np.random.default_rng(3)
    A, y = rng.normal(size=(25, 12)), rng.choice([-1.0, 1.0], 25)
    nodes = [
        {"kind": loss, "A": A, "y": y, "split": 2, "use": use},
        {"kind": "total_variation"},
        {"kind": "l2"},
    ]
    for cycles in (2, 5, 12):
        result = mpidyk.solve(config(nodes, np.ones(12), weight, max_cycles=cycles))
        x, scores = result.x, A @ result.x
        losses = np.maximum(1 - y * scores, 0) if loss == "hinge" else (scores - y) ** 2 / 2
        objective = losses.sum() + abs(np.diff(x)).sum() + np.linalg.norm(x)
        assert result.objective == pytest.approx(objective + weight / 2 * np.sum((x - 1) ** 2))
        assert result.objective <= 3 * result.trace["objective"].min(), cycles


def test_the_point_kept_at_a_limit_is_near_its_sets():
    nodes = [linear(1e3, -1e3, 1), {"kind": "ball", "radius": 1}, {"kind": "simplex"}]
    for weight in (1e-8, 0):
        for cycles in (3, 6, 12):
            result = mpidyk.solve(config(nodes, weight=weight, max_cycles=cycles))
            assert result.violation <= max(10 * result.trace["violation"].min(), 1)


@pytest.mark.parametrize("method", ["accelerated", "dykstra"])
def test_a_time_limit_ends_a_long_node_step(method):
    """With such unequal weights, one step on this set would take hundreds of projections."""
    calls, pause, limit = [], 0.02, 0.2

    def project(x):
        calls.append(time.sleep(pause))
        return x / max(1, np.linalg.norm(x))

    nodes = [{"kind": "python", "project": project}, {"kind": "box", "lower": 0.01}]
    weight = np.geomspace(1e-8, 1, 30)
    result = mpidyk.solve(config(nodes, np.arange(30), weight, method=method, time_limit=limit))
    assert result.status == "time_limit"
    assert len(calls) * pause < limit + 1.5
    assert np.isfinite(result.x).all()
