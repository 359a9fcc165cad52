"""What an answer of the default method meets exactly, and not only within the tolerance."""

import numpy as np
import pytest

import mpidyk

weights = pytest.mark.parametrize("weight", [1, 1e-6, 0])


def solve(nodes, target, weight, **solver):
    problem = {"target": target, "weight": weight}
    return mpidyk.solve({"problem": problem, "node": nodes, "solver": {"max_cycles": 500} | solver})


def regression(kind="least_squares"):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 15))
    y = A[:, :4] @ [2, -2, 1, -1] + rng.normal(size=60)
    return {"kind": kind, "A": A, "y": np.sign(y) if kind == "logistic" else y, "split": 2}


@weights
@pytest.mark.parametrize("cycles", [3, 500])
@pytest.mark.parametrize(
    "other",
    [{"kind": "zero"}, {"kind": "l2"}, {"kind": "monotone"}, {"kind": "l2", "use": "subgradient"}],
    ids=lambda node: "-".join(node.values()),
)
def test_x_is_in_its_boxes_and_has_the_reported_objective(other, cycles, weight):
    loss = regression()
    nodes = [
        loss,
        {"kind": "box", "lower": -0.1, "upper": 0.3},
        {"kind": "fixed", "mask": [1, 0], "values": [0.1, 0], "variables": [9, 2]},
        other,
    ]
    result = solve(nodes, np.zeros(15), weight, max_cycles=cycles)
    x = result.x
    assert result.status == "solved" or cycles == 3
    assert x.min() >= -0.1 and x.max() <= 0.3 and x[9] == 0.1
    objective = (np.sum((loss["A"] @ x - loss["y"]) ** 2) + weight * x @ x) / 2
    objective += np.linalg.norm(x) * (other["kind"] == "l2")
    assert result.objective == pytest.approx(objective, rel=1e-12)


@weights
@pytest.mark.parametrize("kind", ["least_squares", "huber", "logistic"])
def test_l1_gives_exact_zeros(kind, weight):
    loss, penalty = regression(kind), 6.0
    result = solve([loss, {"kind": "l1", "scale": penalty}], np.zeros(15), weight)
    x, y = result.x, loss["y"]
    scores = loss["A"] @ x
    slopes = {
        "least_squares": scores - y,
        "huber": np.clip(scores - y, -1, 1),
        "logistic": -y / (1 + np.exp(y * scores)),
    }[kind]
    force = slopes @ loss["A"] + weight * x
    assert result.status == "solved"
    assert force[x != 0] == pytest.approx(-penalty * np.sign(x[x != 0]), rel=1e-5)
    assert (x == 0).sum() >= 4 and abs(force[x == 0]).max() <= penalty


@pytest.mark.parametrize("least", [0, 1e-10, 1e-6, 0.1])
@pytest.mark.parametrize("weighting", ["equal", "unequal", "some 0"])
def test_a_correlation_matrix_is_symmetric_with_a_unit_diagonal(weighting, least):
    rng = np.random.default_rng(1)
    target, draws = rng.uniform(-1, 1, (2, 8, 8))
    weight = {"equal": 1, "unequal": 10**draws, "some 0": 1.0 * (draws + draws.T < 1)}[weighting]
    nodes = [{"kind": "psd", "min_eigenvalue": least}, {"kind": "unit_diagonal"}]
    result = solve(nodes, target, weight)
    x = result.x
    assert result.status == "solved"
    assert (x == x.T).all() and (np.diag(x) == 1).all()
    assert result.objective == pytest.approx(np.sum(weight * (x - target) ** 2) / 2, rel=1e-12)
    assert np.linalg.eigvalsh(x)[0] == pytest.approx(least, abs=1e-7)
    if least:
        assert np.diag(np.linalg.cholesky(x)).min() > 0
