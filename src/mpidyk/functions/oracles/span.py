"""Coordinates for a few long vectors, in an orthonormal basis of their span."""

import numpy as np

from mpidyk.arrays import EPS, Array, State, Weight, norm


class Span:
    """Slopes are divided by the root of the weight and points multiplied by it, so that a weighted
    prox is a plain one in these coordinates. In a small space the basis is the identity.

    Passes over the stored rows are what a step on a long vector costs. The basis is therefore
    `mixing` times the rows: what can be done to that small matrix is not done to them.
    """

    def __init__(self, size: int, capacity: int, weight: Weight) -> None:
        self.whole = size <= capacity
        self.width = size if self.whole else capacity
        self.store = np.empty((0 if self.whole else capacity, size))
        self.mixing = np.empty((0, 0))
        self.root = np.sqrt(weight)
        self.is_uniform = not np.ndim(weight)

    @property
    def used(self) -> int:
        return len(self.mixing)

    def of_point(self, x: Array) -> Array:
        if self.is_uniform:
            return self._coordinates(x) * self.root
        return self._coordinates(x * self.root)

    def point(self, coordinates: Array) -> Array:
        """A new array."""
        if self.is_uniform:
            return self._vector(coordinates / self.root)
        return self._vector(coordinates) / self.root

    def slope(self, coordinates: Array) -> Array:
        return self._vector(coordinates) * self.root

    def include(self, slope: Array) -> Array:
        """Grow to hold this slope, and return its coordinates."""
        if self.whole:
            return slope / self.root
        if self.is_uniform:
            return self._grow(slope) / self.root
        return self._grow(slope / self.root)

    def shrink(self, points: Array) -> Array:
        """To the span of the slopes with these coordinates. Returns their new coordinates."""
        rotation, triangle = np.linalg.qr(points[:, : self.used].T)
        self.store[: len(triangle)] = self._vector(rotation.T)
        self.mixing = np.eye(len(triangle))
        result = np.zeros_like(points)
        result[:, : self.used] = triangle.T
        return result

    def _grow(self, vector: Array) -> Array:
        """Gram-Schmidt, run twice."""
        result, used = self._coordinates(vector), self.used
        rest = np.subtract(vector, self._vector(result), out=self.store[used])
        length = norm(rest)
        if length <= 16 * EPS * norm(result):
            return result
        again = self._coordinates(rest)
        result += again
        if norm(again) < length / 2:
            result[used] = length = (length**2 - again.dot(again)) ** 0.5
            mixing = np.zeros((used + 1, used + 1))
            mixing[:used, :used] = self.mixing
            mixing[used] = np.append(-again[:used] @ self.mixing, 1.0) / length
            self.mixing = mixing
        return result

    def _coordinates(self, vector: Array) -> Array:
        if self.whole:
            return vector
        result = np.zeros(self.width)
        result[: self.used] = self.mixing @ (self.store[: self.used] @ vector)
        return result

    def _vector(self, coordinates: Array) -> Array:
        if self.whole:
            return coordinates
        return (coordinates[..., : self.used] @ self.mixing) @ self.store[: self.used]

    def state(self) -> State:
        return {"rows": self.store[: self.used].copy(), "mixing": self.mixing}

    def restore(self, state: State) -> None:
        self.mixing = np.array(state["mixing"], order="C")
        self.store[: self.used] = state["rows"]
