"""Piecewise linear functions given row by row, with one multiplier for each row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpidyk.arrays import EPS, Array, Indices, Matrix, Weight, largest, norm
from mpidyk.functions.base import EmptySetError, kink_width
from mpidyk.linalg.linear import gram, squared


@dataclass(frozen=True)
class Rows:
    """f(x) = sum_r max of y (a_r.x - b_r) over low_r <= y <= high_r.

    An inequality has the range [0, inf), an equality the whole line, a hinge [0, 1]. Any y in range
    gives the dual point z = A'y with f*(z) <= b.y, so a solver may stop wherever it likes.
    """

    matrix: Matrix
    b: Array
    low: Array
    high: Array

    @cached_property
    def transpose(self) -> Matrix:
        return self.matrix.T

    @cached_property
    def lengths(self) -> Array:
        return np.sqrt(self.squares(1.0))

    def take(self, chosen: Indices) -> "Rows":
        return Rows(self.matrix[chosen], self.b[chosen], self.low[chosen], self.high[chosen])

    def clip(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self.low), self.high)

    def squares(self, weight: Weight) -> Array:
        """The rows' squared lengths in the metric 1/weight; 1 for an empty row."""
        squares = squared(self.matrix) @ np.broadcast_to(1.0 / weight, self.matrix.shape[1:])
        squares[squares == 0] = 1.0
        return squares

    def clash(self, change: Array, x: Array) -> bool:
        """Whether this change of multipliers shows constraints that contradict each other in the
        last digits of the data. A clear contradiction raises `EmptySetError`."""
        ray = self.clip(change) * np.isinf(self.high)
        normal, offset = self.transpose @ ray, float(self.b.dot(ray))
        total = float(np.abs(ray).dot(self.lengths))
        scale = norm(x) + largest((self.b / self.lengths)[ray != 0])
        if -offset > 1e8 * (norm(normal) + EPS * total) * scale:
            raise EmptySetError(normal, offset)
        return (
            norm(normal) < 1e-10 * total and 0 < normal.dot(x) - offset < 2e8 * EPS * total * scale
        )

    def curvature(self, x: Array, y: Array, spread: Array) -> Matrix | None:
        """Each row that may bind is as stiff as the room of its multiplier, over the distance by
        which `spread` moves such rows: a step by this Hessian then about stays within range."""
        lengths = self.lengths
        room = np.minimum(y - self.low, self.high - y)
        free = room > 0
        if not free.any():
            return None
        room[room == np.inf] = np.abs(y).max()
        moves = (self.matrix @ spread) / lengths
        width = kink_width(moves[free], x)
        stiffness = room / (width * lengths)
        chosen = np.flatnonzero(stiffness)
        return gram(self.matrix[chosen], stiffness[chosen])
