"""The small QP for the multipliers of a few cuts, by a warm-started dual active-set method.

Near an optimum the cuts are parallel to seven digits, and their Gram matrix would lose all of
their differences. So the method works on a square root of it, by QR, and in increments, whose
rounding errors shrink with the steps. General QP libraries do neither.
"""

import numpy as np

from mpidyk.arrays import Array, Indices

_DEPENDENT = 1e-13


class UnboundedError(Exception):
    """The cuts have no common point; `ray` combines them into a contradiction."""

    def __init__(self, ray: Array) -> None:
        self.ray = ray


def improve(
    points: Array, shares: Array, values: Array, noise: float, doubt: float | None = None
) -> Array:
    """Maximise values.d - |points'd|^2/2 over changes d that leave shares + d >= 0.

    Each row of `points` is a cut's slope, and `values` holds the cuts' values at the present x.
    The shares keep their sum, unless the cuts are halfspaces; those come with the `doubt` within
    which they may contradict each other. Updates `shares` and `values` in place, and returns
    points'd, by which x falls.
    """
    simplex = doubt is None
    fall = np.zeros(points.shape[1])
    support = shares.nonzero()[0]
    if simplex:
        support = support[np.argsort(-shares[support], kind="stable")]
    for _ in range(10 + 4 * len(shares)):
        while support.size > simplex:
            change, rows, dependent = _newton(points, values, support, simplex)
            held = shares[support]
            shrinking = (held + change < 0).nonzero()[0]
            if shrinking.size:
                lengths = held[shrinking] / -change[shrinking]
                change *= lengths.min()
                change[shrinking[lengths.argmin()]] = -held[shrinking[lengths.argmin()]]
            elif dependent and doubt is not None:
                if change.dot(values[support]) <= doubt * np.abs(change).sum():
                    return fall
                ray = np.zeros_like(shares)
                ray[support] = np.maximum(change, 0.0)
                raise UnboundedError(ray / ray.sum())
            move = change[int(simplex) :].dot(rows)
            shares[support] = np.maximum(held + change, 0.0)
            values -= points.dot(move)
            fall += move
            if not shrinking.size:
                break
            kept = support[shares[support] > 0]
            if held[-1] == 0 and shares[support[-1]] == 0:
                return fall  # the entering cut left at once: only rounding had favoured it
            support = kept
        excess = values - values[support[0]] if simplex else values.copy()
        excess[support] = 0.0
        worst = excess.argmax()
        if excess[worst] <= noise:
            break
        support = np.append(support, worst)
    return fall


def _newton(
    points: Array, values: Array, support: Indices, simplex: bool
) -> tuple[Array, Array, bool]:
    """The change that levels the values on the support; a huge one if its cuts are dependent."""
    rows, heights = points[support], values[support]
    if simplex:
        rows, heights = rows[1:] - rows[0], heights[1:] - heights[0]
    count, size = rows.shape
    padded = np.hstack([rows, np.zeros((count, count - size))]) if count > size else rows
    root = np.asarray(np.linalg.qr(padded.T, mode="r"), float)
    floor = _DEPENDENT * np.sqrt(np.einsum("ij,ij->i", rows, rows)) + 1e-100
    weak = (np.abs(root.diagonal()) < floor).nonzero()[0]
    root[weak, weak] = floor[weak]
    # Reversed, the transpose is upper triangular too, so that neither solve exchanges rows.
    change = np.linalg.solve(root, np.linalg.solve(root.T[::-1, ::-1], heights[::-1])[::-1])
    if simplex:
        change = np.concatenate([[-change.sum()], change])
    return change, rows, weak.size > 0
