"""Answers and optimality conditions that use none of mpidyk's solver."""

import numpy as np
from harness import Failure
from numba import njit

from mpidyk.arrays import Array, Matrix

_EXACT = 1e-10
"""How closely a reference meets its optimality conditions."""


def relative(x: Array, reference: Array) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def nearest_in_cone(target: Array, rows: Matrix, guess: Array) -> Array:
    """The projection on Ax <= 0, accepted only once it meets the KKT conditions on all rows.

    `guess` only says which rows to try first.
    """
    y, chosen = np.zeros(rows.shape[0]), np.flatnonzero(rows @ guess > -1e-5)
    x = target.copy()
    for _ in range(500):
        some, multipliers = rows[chosen], y[chosen]
        _relax(some.indptr, some.indices, some.data, x, multipliers, 500)
        y[chosen] = multipliers
        x = target - some.T @ multipliers
        excess = rows @ x
        if max(excess.max(), -excess[y > 0].min(initial=0)) <= _EXACT:
            return x
        chosen = np.flatnonzero((y > 0) | (excess > -1e-5))
    raise Failure("the reference did not converge")


@njit
def _relax(starts: Array, columns: Array, entries: Array, x: Array, y: Array, sweeps: int) -> None:
    for _ in range(sweeps):
        for r in range(y.size):
            excess = square = 0.0
            for k in range(starts[r], starts[r + 1]):
                excess += entries[k] * x[columns[k]]
                square += entries[k] ** 2
            change = max(excess / square, -y[r])
            y[r] += change
            for k in range(starts[r], starts[r + 1]):
                x[columns[k]] -= change * entries[k]
