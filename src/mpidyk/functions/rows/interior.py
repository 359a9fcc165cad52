"""An interior point method that finds which banded rows bind.

In a long chain of rows, Newton's method moves the end of a binding stretch by a row a step.
Following the central path takes a few dozen factorisations however long the chain. QP libraries
regularise by about 1e-8, which is more than the smallest eigenvalues of such chains.
"""

import numpy as np

from mpidyk.arrays import Array, largest
from mpidyk.functions.rows.barrier import MARGIN, Barrier, Move
from mpidyk.functions.rows.rows import Rows
from mpidyk.linalg.normal_equations import WORK, saddle_solver

_ITERATIONS = 80
_FAR = 1e8
"""Steps are long only if the multipliers start above their final values."""


def follow_path(rows: Rows, u: Array) -> tuple[Array, Array] | None:
    """Nearly the prox of unit rows at u and its multipliers, by Mehrotra's method; or None."""
    scale = largest(rows.clip(rows.matrix @ u - rows.b))
    x, path = u, Barrier(rows, u, _FAR * scale, 100 * scale)
    if not path.gaps.size or not scale:
        return None

    def direction(goal: Array) -> tuple[Array, Move, float]:
        step = solve(-np.concatenate([pull, path.excess(x, goal)]))
        move = path.move(step[u.size :], goal)
        return step[: u.size], move, MARGIN / max(move.speed, MARGIN)

    left, work = 1.0, 0.0
    for _ in range(_ITERATIONS):
        pull = x - u + rows.transpose @ path.y
        solve, cost = saddle_solver(rows.matrix, path.softness() + 1e-16)
        product, work = path.product(), work + cost
        if work > WORK or cost > WORK / 20:
            break
        _, move, length = direction(0 * path.gaps)
        goal = (path.product(move, length) / product) ** 3 * product / path.gaps.size
        step, move, length = direction(goal - length * move.gaps * move.slacks)
        x = x + length * step
        path.advance(move, length)
        left *= 1 - length
        if left <= 1e-14 / _FAR and product <= 1e-13 * (x - u).dot(x - u):
            return x, rows.clip(path.y)
    return None
