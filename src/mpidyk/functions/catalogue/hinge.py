"""The hinge loss."""

import numpy as np

from mpidyk.arrays import Array, Matrix, Weight
from mpidyk.functions.base import Function, Step, Stepper
from mpidyk.functions.rows.row_stepper import RowStepper, wants_sweeps
from mpidyk.functions.rows.rows import Rows
from mpidyk.linalg.linear import compact, scale_rows


class Hinge(Function):
    """sum_r max(0, 1 - y_r a_r.x), for labels y of -1 or +1."""

    is_piecewise = True

    def __init__(self, matrix: Matrix, y: Array) -> None:
        ones = np.ones(y.size)
        self.rows = Rows(compact(scale_rows(matrix, -y)), -ones, 0 * ones, ones)
        self.sweeps, self.row_count = wants_sweeps(self.rows.matrix), self.rows.b.size

    def value(self, x: Array) -> float:
        return float(np.maximum(self.rows.matrix @ x + 1.0, 0.0).sum())

    def oracle(self, x: Array) -> tuple[float, Array]:
        losses = np.maximum(self.rows.matrix @ x + 1.0, 0.0)
        return float(losses.sum()), self.rows.transpose @ np.sign(losses)

    def stepper(self, weight: Weight) -> Stepper:
        return _HingeStepper(self, weight)


class _HingeStepper(RowStepper):
    def __init__(self, hinge: Hinge, weight: Weight) -> None:
        super().__init__(hinge.rows, weight, hinge.sweeps)
        self.hinge = hinge

    def step(self, u: Array, accuracy: float) -> Step:
        error = self.solve(u, accuracy)
        return Step(self.x, self.rows.transpose @ self.y, -float(self.y.sum()), error)

    def measure(self, x: Array) -> tuple[float, float]:
        return self.hinge.value(x), 0.0
