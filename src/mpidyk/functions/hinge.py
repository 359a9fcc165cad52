"""The hinge loss."""

import numpy as np

from mpidyk.arrays import Array, Matrix, Weight
from mpidyk.functions.base import Function, Step, Stepper
from mpidyk.functions.lagrangian import FIRST_PENALTY, Lagrangian
from mpidyk.functions.linear import compact, scale_rows
from mpidyk.functions.rows import Rows


class Hinge(Function):
    """sum_r max(0, 1 - y_r a_r.x), for labels y of -1 or +1."""

    def __init__(self, matrix: Matrix, y: Array) -> None:
        ones = np.ones(y.size)
        self.rows = Rows(compact(scale_rows(matrix, -y)), -ones, 0 * ones, ones)

    def value(self, x: Array) -> float:
        return float(np.maximum(self.rows.matrix @ x + 1.0, 0.0).sum())

    def oracle(self, x: Array) -> tuple[float, Array]:
        losses = np.maximum(self.rows.matrix @ x + 1.0, 0.0)
        return float(losses.sum()), self.rows.transpose @ np.sign(losses)

    def stepper(self, weight: Weight) -> Stepper:
        return _HingeStepper(self, weight)


class _HingeStepper(Stepper):
    curved = True
    remembers = ("x", "y", "penalty")

    def __init__(self, hinge: Hinge, weight: Weight) -> None:
        self.hinge, self.rows = hinge, hinge.rows
        self.newton = Lagrangian(hinge.rows, weight)
        count, size = hinge.rows.matrix.shape
        self.x, self.y, self.penalty = np.zeros(size), np.zeros(count), FIRST_PENALTY

    def step(self, u: Array, accuracy: float) -> Step:
        self.x, self.y, self.penalty, error = self.newton.solve(
            u, self.x, self.y, self.penalty, accuracy
        )
        return Step(self.x, self.rows.transpose @ self.y, -float(self.y.sum()), error)

    def measure(self, x: Array) -> tuple[float, float]:
        return self.hinge.value(x), 0.0

    def curvature(self, spread: Array) -> Matrix | None:
        return self.rows.curvature(self.x, self.y, spread)
