"""Sets and functions of a matrix's eigenvalues or singular values."""

import numpy as np

from mpidyk.arrays import Array, Weight, norm
from mpidyk.functions.base import Function, Stepper, WitnessStepper
from mpidyk.functions.catalogue.norms import Norm
from mpidyk.functions.catalogue.sets import onto_simplex

_PARTIAL_FROM = 48
"""From this order up, finding only the negative eigenvalues pays, if they are few."""


class PositiveSemidefinite(Function):
    is_set = True
    takes_weights = False

    def __init__(self, order: int) -> None:
        self.order = order
        if order >= _PARTIAL_FROM:
            from scipy.linalg import eigh

            self.partial_eigh = eigh

    def stepper(self, weight: Weight) -> Stepper:
        return _SemidefiniteStepper(self, weight)


class _SemidefiniteStepper(WitnessStepper):
    remembers = ("witness", "negatives")

    def __init__(self, cone: PositiveSemidefinite, weight: Weight) -> None:
        super().__init__(weight)
        self.cone, self.negatives = cone, 0

    def project(self, u: Array) -> Array:
        order = self.cone.order
        matrix = u.reshape(order, order)
        matrix = matrix + matrix.T
        matrix *= 0.5
        if order >= _PARTIAL_FROM and self.negatives <= order // 6:
            values, vectors = self.cone.partial_eigh(
                matrix, subset_by_value=(-np.inf, 0.0), driver="evr", check_finite=False
            )
        else:
            values, vectors = np.linalg.eigh(matrix)
        negative = values < 0
        self.negatives = int(negative.sum())
        if values.size == order and 2 * self.negatives > order:
            root = vectors[:, ~negative] * np.sqrt(values[~negative])
            return (root @ root.T).ravel()
        root = vectors[:, negative] * np.sqrt(-values[negative])
        matrix += root @ root.T
        return matrix.ravel()

    def support(self, z: Array, x: Array) -> float:
        return 0.0


class NuclearBall(Function):
    is_set = True
    takes_weights = False

    def __init__(self, shape: tuple[int, ...], center: Array, radius: float) -> None:
        self.shape, self.center, self.radius = shape, center, radius

    def stepper(self, weight: Weight) -> Stepper:
        return _NuclearBallStepper(self, weight)


class _NuclearBallStepper(WitnessStepper):
    def __init__(self, ball: NuclearBall, weight: Weight) -> None:
        super().__init__(weight)
        self.ball, self.extent = ball, norm(ball.center) + ball.radius

    def project(self, u: Array) -> Array:
        ball = self.ball
        left, values, right = np.linalg.svd((u - ball.center).reshape(ball.shape), False)
        if values.sum() <= ball.radius:
            return u.copy()
        return ball.center + ((left * onto_simplex(values, ball.radius, 1.0)) @ right).ravel()


class Nuclear(Norm):
    takes_weights = False

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def oracle(self, x: Array) -> tuple[float, Array]:
        left, values, right = np.linalg.svd(x.reshape(self.shape), False)
        return float(values.sum()), (left @ right).ravel()

    def value(self, x: Array) -> float:
        return float(np.linalg.svd(x.reshape(self.shape), compute_uv=False).sum())

    def prox(self, u: Array, weight: Weight) -> Array:
        left, values, right = np.linalg.svd(u.reshape(self.shape), False)
        return ((left * np.maximum(values - 1.0 / weight, 0.0)) @ right).ravel()
