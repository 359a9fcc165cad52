"""The multipliers of `Rows` on their way along the central path.

Each finite bound on a multiplier has a gap to it and a slack in the multiplier's row. Both stay
positive, while Newton steps take their products to zero together.
"""

from typing import NamedTuple

import numpy as np

from mpidyk.arrays import Array
from mpidyk.functions.rows.rows import Rows

MARGIN = 0.995
"""How much of the way to the boundary a step may go."""


class Move(NamedTuple):
    y: Array
    gaps: Array
    slacks: Array
    speed: float
    """A step of length 1/speed would reach the boundary."""


class Barrier:
    def __init__(self, rows: Rows, x: Array, force: float, room: Array | float) -> None:
        """Inequalities start with the multiplier `force`, and all slacks with `room` to spare."""
        lows, highs = np.flatnonzero(rows.low > -np.inf), np.flatnonzero(rows.high < np.inf)
        self.rows, self.owner = rows, np.concatenate([lows, highs])
        self.sign = np.repeat([1.0, -1.0], [lows.size, highs.size])
        self.y = np.where(rows.low > -np.inf, force, 0.0)
        self.y[highs] = (rows.low[highs] + rows.high[highs]) / 2
        bounds = np.concatenate([rows.low[lows], rows.high[highs]])
        self.gaps = self.sign * (self.y[self.owner] - bounds)
        residuals = (rows.matrix @ x - rows.b)[self.owner]
        self.slacks = np.maximum(-self.sign * residuals, 0.0)
        self.slacks += np.broadcast_to(room, self.y.shape)[self.owner]

    def softness(self) -> Array:
        """A Newton step changes y by (a.dx + excess) / softness."""
        return self._by_row(self.slacks / self.gaps)

    def excess(self, x: Array, goal: Array) -> Array:
        """For a step that aims the products at `goal`."""
        return self.rows.matrix @ x - self.rows.b + self._by_row(self.sign * goal / self.gaps)

    def move(self, change: Array, goal: Array) -> Move:
        widen = self.sign * change[self.owner]
        loosen = (goal - self.slacks * widen) / self.gaps - self.slacks
        speed = -min((widen / self.gaps).min(initial=0), (loosen / self.slacks).min(initial=0))
        return Move(change, widen, loosen, float(speed))

    def product(self, move: Move | None = None, length: float = 0.0) -> float:
        if move is None:
            return float(self.gaps.dot(self.slacks))
        return float((self.gaps + length * move.gaps).dot(self.slacks + length * move.slacks))

    def advance(self, move: Move, length: float) -> None:
        self.y = self.y + length * move.y
        self.gaps, self.slacks = self.gaps + length * move.gaps, self.slacks + length * move.slacks

    def _by_row(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.owner, values, self.y.size), float)
