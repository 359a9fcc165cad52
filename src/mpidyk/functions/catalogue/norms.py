"""The zero function and norms of vectors."""

import numpy as np

from mpidyk.arrays import Array, Matrix, Weight, norm
from mpidyk.functions.base import Proximable
from mpidyk.functions.catalogue.sets import onto_sphere


class Zero(Proximable):
    is_piecewise = True

    def oracle(self, x: Array) -> tuple[float, Array]:
        return 0.0, np.zeros_like(x)

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, u: Array, weight: Weight) -> Array:
        return u.copy()


class Norm(Proximable):
    def conjugate(self, z: Array, x: Array) -> float:
        return 0.0


class L1(Norm):
    is_piecewise = True

    def oracle(self, x: Array) -> tuple[float, Array]:
        return self.value(x), np.sign(x)

    def value(self, x: Array) -> float:
        return float(np.abs(x).sum())

    def prox(self, u: Array, weight: Weight) -> Array:
        return np.copysign(np.maximum(np.abs(u) - 1.0 / weight, 0.0), u)

    def curvature(self, x: Array, z: Array, width: float) -> Matrix:
        return np.where(x == 0, np.maximum(1 - np.abs(z), 0.0) / width, 0.0)


class L2(Norm):
    def oracle(self, x: Array) -> tuple[float, Array]:
        length = norm(x)
        return length, x / (length or 1.0)

    def prox(self, u: Array, weight: Weight) -> Array:
        pull = u * weight
        if norm(pull) <= 1:
            return np.zeros_like(u)
        return u - onto_sphere(pull, 1.0, 1.0 / weight) / weight

    def curvature(self, x: Array, z: Array, width: float) -> Matrix:
        return (np.eye(x.size) - np.outer(z, z)) / max(norm(x), width)
