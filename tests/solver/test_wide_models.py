"""Models with so many columns that a cycle takes several steps, against planted optima."""

from functools import partial

import numpy as np
import pytest
from ranks import run_on
from scipy import sparse
from scipy.special import expit

import mpidyk

ROWS, COLUMNS = 3000, 20_000


def planted(kind):
    """A sparse x in a box, and the target that makes it optimal."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(ROWS), 30), rng.integers(COLUMNS, size=30 * ROWS)
    A = sparse.csr_array((rng.normal(size=30 * ROWS) / 5, places), (ROWS, COLUMNS))
    x = np.clip(rng.normal(size=COLUMNS), -1, 1) * (rng.random(COLUMNS) < 0.05)
    y = rng.choice([-1.0, 1.0], ROWS)
    slopes = {
        "least_squares": A @ x - y,
        "logistic": -y * expit(-y * (A @ x)),
        "hinge": -y * (y * (A @ x) < 1),
    }[kind]
    signs = np.where(x == 0, rng.uniform(-0.9, 0.9, COLUMNS), np.sign(x))
    nodes = [
        {"kind": kind, "A": A, "y": y, "split": 2},
        {"kind": "l1"},
        {"kind": "box", "lower": -1, "upper": 1},
    ]
    target = x + slopes @ A + signs + x * (abs(x) == 1)
    return {"problem": {"target": target}, "node": nodes}, x


def solve(kind):
    return mpidyk.solve(planted(kind)[0])


@pytest.mark.parametrize("ranks", [1, 2])
def test_zeros_and_bounds_are_exact(ranks):
    jobs = {kind: partial(solve, kind) for kind in ("least_squares", "logistic", "hinge")}
    for kind, result in run_on(ranks, jobs).items():
        x = planted(kind)[1]
        assert result.status == "solved" and result.cycles <= 10, kind
        assert result.x == pytest.approx(x, abs=1e-6), kind
        assert np.array_equal(result.x % 1 == 0, x % 1 == 0), kind
