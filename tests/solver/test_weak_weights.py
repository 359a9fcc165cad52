"""Losses, regularisers and sets, crossed with weights down to 0, against Clarabel."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import mpidyk

SIZE, SAMPLES = 8, 40


def squares(A, y):
    return {"kind": "least_squares", "y": y}, lambda x: cp.sum_squares(A @ x - y) / 2


def huber(A, y):
    return {"kind": "huber", "y": y, "delta": 0.4}, lambda x: cp.sum(cp.huber(A @ x - y, 0.4)) / 2


def logistic(A, y):
    signed = A * np.sign(y)[:, None]
    return {"kind": "logistic", "y": np.sign(y)}, lambda x: cp.sum(cp.logistic(-signed @ x))


def hinge(A, y):
    signed = A * np.sign(y)[:, None]
    return {"kind": "hinge", "y": np.sign(y)}, lambda x: cp.sum(cp.pos(1 - signed @ x))


ROWS = np.random.default_rng(0).normal(size=(5, SIZE))
LOSSES = {loss.__name__: loss for loss in (squares, huber, logistic, hinge)}
REGULARISERS = {
    "zero": lambda x: 0,
    "l1": cp.norm1,
    "l2": cp.norm2,
    "total_variation": lambda x: cp.norm1(cp.diff(x)),
}
SETS = {
    "box": ({"lower": -0.2, "upper": 0.3}, lambda x: [x >= -0.2, x <= 0.3]),
    "ball": ({"radius": 0.5}, lambda x: [cp.norm(x) <= 0.5]),
    "l1_ball": ({"radius": 1.0}, lambda x: [cp.norm1(x) <= 1]),
    "simplex": ({}, lambda x: [x >= 0, cp.sum(x) == 1]),
    "monotone": ({}, lambda x: [cp.diff(x) >= 0]),
    "second_order_cone": ({}, lambda x: [cp.norm(x[1:]) <= x[0]]),
    "polyhedron": ({"A": ROWS, "upper": 0.1, "split": 2}, lambda x: [ROWS @ x <= 0.1]),
}
WEIGHTS = (1, 1e-4, 1e-8, 0)
CROSS = [
    (loss, list(REGULARISERS)[(i + j + k) % 4], region, weight)
    for (i, loss), (j, region), (k, weight) in product(*map(enumerate, (LOSSES, SETS, WEIGHTS)))
]
"""Every three of the four choices that include the set come together once."""


@pytest.mark.parametrize(("loss", "regulariser", "region", "weight"), CROSS)
def test_the_optimum_is_clarabels(loss, regulariser, region, weight):
    seed = CROSS.index((loss, regulariser, region, weight))
    rng = np.random.default_rng(seed)
    A, target = rng.normal(size=(SAMPLES, SIZE)), rng.normal(size=SIZE)
    y = A @ rng.normal(size=SIZE) / 2 + 2 * rng.normal(size=SAMPLES)
    (table, cost), (keys, constraints) = LOSSES[loss](A, y), SETS[region]
    nodes = [
        table | {"A": A, "split": 1 + seed % 3},
        {"kind": regulariser, "scale": 2.0},
        {"kind": region, **keys},
    ]
    problem = {"target": target, "weight": weight}
    result = mpidyk.solve({"problem": problem, "node": nodes, "solver": {"max_cycles": 300}})

    x = cp.Variable(SIZE)
    objective = cost(x) + 2 * REGULARISERS[regulariser](x) + weight / 2 * cp.sum_squares(x - target)
    central = cp.Problem(cp.Minimize(objective), constraints(x))
    optimum, x.value = central.solve("CLARABEL"), result.x
    assert (central.status, result.status) == ("optimal", "solved")
    assert objective.value == pytest.approx(optimum, rel=1e-6)
    assert result.objective == pytest.approx(objective.value, rel=1e-11)
    assert result.dual_bound <= optimum * (1 + 1e-7)
    assert result.imbalance <= result.tolerance
    assert max(np.max(each.violation()) for each in central.constraints) < 1e-7
