"""Answers and optimality conditions that use none of mpidyk's solver."""

import numpy as np
from harness import Failure
from numba import njit
from scipy.special import expit

from mpidyk.arrays import Array, Matrix

_EXACT = 1e-10
"""How closely a reference meets its optimality conditions."""


def relative(x: Array, reference: Array) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def logistic_weights(rows: Matrix, labels: Array, copies: int) -> Array:
    """Newton's method. The objective is 1-strongly convex, so its gradient bounds the error."""
    x = np.zeros(rows.shape[1])
    for _ in range(50):
        wrong = expit(-labels * (rows @ x))
        gradient = x - copies * (rows.T @ (labels * wrong))
        if np.linalg.norm(gradient) <= 10 * _EXACT * np.linalg.norm(x):
            return x
        hessian = copies * (rows.T @ rows.multiply((wrong * (1 - wrong))[:, None])).toarray()
        x -= np.linalg.solve(hessian + np.eye(x.size), gradient)
    raise Failure("the reference did not converge")


def psd_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    negative = vectors[:, values < 0]
    return matrix - (negative * values[values < 0]) @ negative.T


def nearest_correlation(target: Array) -> Array:
    """Gradient ascent on the multipliers y of the diagonal: the answer is (target + diag y)+."""
    y = np.zeros(len(target))
    for _ in range(10_000):
        x = psd_part(target + np.diag(y))
        if np.linalg.norm(x.diagonal() - 1) <= 1e-2 * _EXACT:
            return x
        y += 1 - x.diagonal()
    raise Failure("the reference did not converge")


def correlation_residual(target: Array, x: Array) -> float:
    """The misfit of x = (target + diag y)+ and diag x = 1, relative to the correction.

    Complementarity, x (x - target - diag y) = 0, gives y.
    """
    y = np.einsum("ij,ij->i", x, x - target)
    misfit = np.linalg.norm(x - psd_part(target + np.diag(y))) + np.linalg.norm(x.diagonal() - 1)
    return float(misfit / np.linalg.norm(x - target))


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
