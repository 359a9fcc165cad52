"""An interior point method that finds which banded rows bind.

In a long chain of rows, Newton's method moves the end of a binding stretch by a row a step.
Following the central path takes a few dozen factorisations however long the chain. QP libraries
regularise by about 1e-8, which is more than the smallest eigenvalues of such chains.
"""

import numpy as np

from mpidyk.arrays import Array, largest
from mpidyk.functions.normal_equations import WORK, saddle_solver
from mpidyk.functions.rows import Rows

_ITERATIONS = 80
_FAR = 1e8
"""Steps are long only if the multipliers start above their final values."""


def follow_path(rows: Rows, u: Array) -> tuple[Array, Array] | None:
    """Nearly the prox of unit rows at u and its multipliers, by Mehrotra's method; or None."""
    lows, highs = np.flatnonzero(rows.low > -np.inf), np.flatnonzero(rows.high < np.inf)
    owner = np.concatenate([lows, highs])
    sign = np.repeat([1.0, -1.0], [lows.size, highs.size])
    residuals = rows.matrix @ u - rows.b
    scale = largest(rows.clip(residuals))
    if not owner.size or not scale:
        return None
    # Each finite bound on a multiplier has a gap to it, and a slack in the multiplier's row.
    x, y = u, np.where(rows.low > -np.inf, np.minimum(_FAR * scale, rows.high / 2), 0.0)
    gaps = sign * (y[owner] - np.concatenate([rows.low[lows], rows.high[highs]]))
    slacks = np.maximum(-sign * residuals[owner], 0.0) + 100 * scale

    def by_row(values: Array) -> Array:
        return np.asarray(np.bincount(owner, values, y.size), float)

    def direction(goal: Array) -> tuple[Array, Array, Array, Array, float]:
        move = solve(-np.concatenate([pull, residuals + by_row(sign * goal / gaps)]))
        widen = sign * move[u.size :][owner]
        loosen = (goal - slacks * widen) / gaps - slacks
        speed = max(-(widen / gaps).min(), -(loosen / slacks).min(), 0.995)
        return move[: u.size], move[u.size :], widen, loosen, 0.995 / speed

    left, work = 1.0, 0.0
    for _ in range(_ITERATIONS):
        pull, residuals = x - u + rows.transpose @ y, rows.matrix @ x - rows.b
        solve, cost = saddle_solver(rows.matrix, by_row(slacks / gaps) + 1e-16)
        product, work = gaps.dot(slacks), work + cost
        if work > WORK or cost > WORK / 20:
            break
        _, _, widen, loosen, length = direction(0 * gaps)
        centring = ((gaps + length * widen).dot(slacks + length * loosen) / product) ** 3
        move, change, widen, loosen, length = direction(
            centring * product / gaps.size - length * widen * loosen
        )
        x, y = x + length * move, y + length * change
        gaps, slacks = gaps + length * widen, slacks + length * loosen
        left *= 1 - length
        if left <= 1e-14 / _FAR and product <= 1e-13 * (x - u).dot(x - u):
            return x, rows.clip(y)
    return None
