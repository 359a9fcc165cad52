"""Another variable, another unit or another origin changes neither status nor accuracy."""

import numpy as np
import pytest

import mpidyk

METHODS = ("accelerated", "dykstra")
SIZE = 4
ACCURACY = 1e-5
OWN = list(range(SIZE))

pytestmark = [
    pytest.mark.parametrize("method", METHODS),
    pytest.mark.parametrize("status", ["solved", "infeasible"]),
    pytest.mark.parametrize("shape", ["flat", "curved"]),
]


def planted(shape, status, unit=1.0, origin=0.0):
    """The target, weight and nodes of a problem in `origin + unit * u`, and its optimal u.

    At u, a bound, an equality and a halfspace or ellipsoid all push back.
    """
    unit, origin = np.broadcast_to(unit, SIZE), np.broadcast_to(origin, SIZE)
    u, normal = np.array([0.0, 0.2, 0.3, 0.5]), np.array([0.5, 1.0, -1.0, 0.2])
    x, total = origin + unit * u, 1 / unit
    nodes = [
        {"kind": "box", "lower": origin},
        {"kind": "polyhedron", "A": [total], "lower": total @ x, "upper": total @ x},
    ]
    if shape == "flat":
        nodes.append({"kind": "halfspace", "a": normal / unit, "b": normal / unit @ x})
    else:
        ellipsoid = {"A": np.diag(total), "y": x / unit - normal, "level": normal @ normal / 2}
        nodes.append({"kind": "least_squares", "use": "level_set", **ellipsoid})
    if status == "infeasible":
        nodes.append({"kind": "halfspace", "a": total, "b": total @ x - 0.01})
    target = x + unit * (np.array([-0.7, 0, 0, 0]) + 0.4 + 0.3 * normal)
    return target, total**2, [node | {"variables": OWN} for node in nodes], u


def solve(target, weight, nodes, method):
    problem, solver = {"target": target, "weight": weight}, {"method": method, "max_cycles": 2000}
    return mpidyk.solve({"problem": problem, "node": nodes, "solver": solver})


def assert_is(result, status, found, u):
    assert result.status == status
    if status == "solved":
        assert found == pytest.approx(u, abs=ACCURACY)


@pytest.mark.parametrize("size", [1e-6, 1e6, 1e12])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_an_independent_variable_of_any_size(shape, status, method, size, is_bounded):
    target, weight, nodes, u = planted(shape, status)
    upper = size if is_bounded else 3 * size
    nodes.append({"kind": "box", "upper": upper, "variables": [SIZE]})
    result = solve([*target, 2 * size], [*weight, 1], nodes, method)
    assert_is(result, status, result.x[:SIZE], u)
    assert_is(result, status, result.x[SIZE] / size, 1 if is_bounded else 2)


@pytest.mark.parametrize("unit", [(1, 1, 1e6, 1), (1, 1e-6, 1, 1), (1e6, 1e-6, 1e3, 1e-3)], ids=str)
def test_another_unit(shape, status, method, unit):
    *problem, u = planted(shape, status, unit=np.array(unit, float))
    result = solve(*problem, method)
    assert_is(result, status, result.x / unit, u)


@pytest.mark.parametrize("origin", [0, 1e6, (1e3, 0, -1e7, 0)], ids=str)
def test_another_origin(shape, status, method, origin):
    *problem, u = planted(shape, status, origin=np.array(origin, float))
    result = solve(*problem, method)
    assert_is(result, status, result.x - origin, u)
