"""Multipliers against CVXPY's, and conflicts against a solver of linear programs."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from ranks import solve_on
from scipy.optimize import linprog

import mpidyk

METHODS = ("accelerated", "dykstra")
SIZE = 10
SEEDS = range(3)


def tightly(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status == "optimal"


@cache
def mixed(seed, weight, with_level):
    """A problem's tables, and the multipliers by name. 0 is strictly inside its inequalities."""
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    target, cost = rng.normal(size=(2, SIZE))
    A = rng.normal(size=(6, SIZE)) * [[1], [10], [0.1], [1], [1], [1]]
    upper = np.append(0, 0.1 * np.linalg.norm(A[1:], axis=1))
    nodes = [
        {"kind": "polyhedron", "name": "rows", "A": A, "lower": -upper, "upper": upper},
        {"kind": "box", "name": "box", "lower": -0.3, "upper": 0.4, "variables": [7, 0, 2, 3, 9]},
        {"kind": "halfspace", "name": "half", "a": -3 * cost, "b": 2.0},
        {"kind": "quadratic", "b": 2 * cost},
        {"kind": "l2", "name": "level", "use": "level_set", "scale": 2.0, "level": 1.2},
    ]
    held = x[nodes[1]["variables"]]
    sides = {
        "rows": [A @ x <= upper, A @ x >= -upper],
        "box": [held <= 0.4, held >= -0.3],
        "half": [-3 * cost @ x <= 2],
        **({"level": [2 * cp.norm(x) <= 1.2]} if with_level else {}),
    }
    objective = weight / 2 * cp.sum_squares(x - target) + 2 * cost @ x
    tightly(objective, [side for pair in sides.values() for side in pair])
    expected = {
        name: np.ravel(high.dual_value - sum(side.dual_value for side in low))
        for name, (high, *low) in sides.items()
    }
    return {"target": target, "weight": weight}, nodes[: 4 + with_level], expected


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_multipliers_are_cvxpys(method, ranks):
    configs, expected, active = {}, {}, set()
    # Its steps have the same bits on any number of ranks, so one split case is enough there.
    is_repeat = method == "dykstra" and ranks > 1
    for seed in SEEDS[1:2] if is_repeat else SEEDS:
        for with_level in (False, True):
            problem, (rows, *nodes), expected[seed, with_level] = mixed(seed, 2.0, with_level)
            configs[seed, with_level] = {
                "problem": problem,
                "node": [rows | {"split": 1 + seed}, *nodes],
                "solver": {"method": method, "max_cycles": 5000},
            }
    for case, result in solve_on(ranks, configs).items():
        assert result.status == "solved", case
        assert set(result.multipliers) == set(expected[case]), case
        for name, values in expected[case].items():
            assert result.multipliers[name] == pytest.approx(values, rel=1e-3, abs=1e-3), case
            active |= {name} if abs(values).max() > 0.01 else set()
    assert is_repeat or active == {"rows", "box", "half", "level"}


@pytest.mark.parametrize("method", [*METHODS, "haugazeau"])
@pytest.mark.parametrize(
    ("node", "expected"),
    [
        ({"kind": "box", "lower": [4, 0], "upper": [9, 1]}, [-2, 6]),
        ({"kind": "halfspace", "a": [0, 4], "b": 4}, [1.5]),
        ({"kind": "polyhedron", "A": [[2, 0], [0, -1], [1, 1]], "lower": [8, -1, 0]}, [-1, -6, 0]),
        ({"kind": "l2", "use": "level_set", "scale": 4, "level": 4}, [2]),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_the_multipliers_of_one_set(node, expected, method):
    problem = {"target": [3, 4], "weight": 2}
    config = {"problem": problem, "node": [node | {"name": "set"}], "solver": {"method": method}}
    assert mpidyk.solve(config).multipliers["set"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("split", [1, 3])
@pytest.mark.parametrize(
    ("hessian", "method"),
    [
        *((name, method) for name in ("diagonal", "full") for method in METHODS),
        *((name, "accelerated") for name in ("singular", "none")),
    ],
)
def test_the_multipliers_of_a_whole_program(hessian, method, split):
    rng, x = np.random.default_rng(4), cp.Variable(SIZE)
    root = {
        "diagonal": np.diag(rng.uniform(1, 2, SIZE)),
        "full": np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) / 10,
        "singular": rng.normal(size=(3, SIZE)),
        "none": np.zeros((1, SIZE)),
    }[hessian]
    q, A = 3 * rng.normal(size=SIZE), rng.normal(size=(6, SIZE))
    sides = [A @ x <= 0.5, A @ x >= -1, x <= 1, x >= -0.5]
    tightly(cp.sum_squares(root @ x) / 2 + q @ x, sides)
    bounds = {"x_lower": -0.5, "x_upper": 1}
    result = mpidyk.solve_qp(root.T @ root, q, A, -1, 0.5, **bounds, split=split, method=method)
    assert result.status == "solved"
    for name, high, low in [("rows", *sides[:2]), ("bounds", *sides[2:])]:
        expected = high.dual_value - low.dual_value
        assert abs(expected).max() > 0.1
        assert result.multipliers[name] == pytest.approx(expected, abs=1e-3)


def clashing(seed, split):
    """Three rows and two bounds add up to a contradiction. All else leaves much room."""
    rng = np.random.default_rng(seed)
    A, upper = rng.normal(size=(30, SIZE)), rng.uniform(20, 30, 30)
    rows, entries = rng.choice(30, 3, replace=False), rng.choice(SIZE, 2, replace=False)
    A[rows[0]] = np.eye(SIZE)[entries].sum(axis=0) - A[rows[1:]].sum(axis=0)
    upper[rows] = 0.3, 0.2, -1
    lower = np.full(SIZE, -50.0)
    lower[entries] = 0
    return [
        {"kind": "polyhedron", "name": "rows", "A": A, "upper": upper, "split": split},
        {"kind": "box", "name": "floor", "lower": lower},
        {"kind": "ball", "name": "far", "radius": 1e3},
    ]


def is_feasible(nodes, conflict):
    rows, entries = (list(conflict.get(name, [])) for name in ("rows", "floor"))
    A = np.vstack([nodes[0]["A"][rows], -np.eye(SIZE)[entries]])
    upper = np.append(nodes[0]["upper"][rows], -nodes[1]["lower"][entries])
    return linprog(np.zeros(SIZE), A, upper, bounds=(None, None)).status != 2


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("method", "weight"), [("accelerated", 1), ("accelerated", 0), ("dykstra", 1)]
)
def test_a_conflict_is_small_and_itself_infeasible(method, weight, ranks):
    configs = {
        (seed, tables): {
            "problem": {"target": np.linspace(-9, 9, SIZE), "weight": weight},
            "node": clashing(seed, 1 + seed)[:tables],
            "solver": {"method": method, "max_cycles": 5000},
        }
        for seed in SEEDS
        for tables in (2, 3)
    }
    for case, result in solve_on(ranks, configs).items():
        assert result.status == "infeasible", case
        assert set(result.conflict) == {"rows", "floor"}, case
        assert not is_feasible(configs[case]["node"], result.conflict), case
        assert sum(map(len, result.conflict.values())) <= SIZE + 1, case
