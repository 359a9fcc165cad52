"""From a square matrix to the list of its pairs (0, 1), (0, 2), ..., (1, 2), ..., and back."""

import numpy as np

from mpidyk.arrays import Array, Weight
from mpidyk.functions.triangles.passes import square


class Pairs:
    """The weighted distance from a matrix u, over symmetric matrices with a zero diagonal."""

    def __init__(self, order: int, weight: Weight, u: Array) -> None:
        self.order = order
        weights = np.broadcast_to(weight, u.shape).reshape(order, order)
        matrix, above = u.reshape(order, order), ~np.tri(order, dtype=bool)
        self.shares: Weight = 0.5
        """Each entry's part of its pair's weight."""
        both = weights + weights.T
        if np.ndim(weight):
            self.shares = np.divide(weights, both, np.full(both.shape, 0.5), where=both > 0).ravel()
        self.weight = both[above]
        shares = np.broadcast_to(self.shares, u.shape).reshape(order, order)[above]
        upper, lower = matrix[above], matrix.T[above]
        self.centre = np.where(shares > 0.5, upper, lower) + np.where(
            shares > 0.5, (1 - shares) * (lower - upper), shares * (upper - lower)
        )
        self.normal = (u - square(self.centre, order)) * weight
        """The force that symmetry and the diagonal take up."""

    def force(self, on_pairs: Array) -> Array:
        """On the matrix, with `normal`."""
        z = square(on_pairs, self.order)
        z *= self.shares
        z += self.normal
        return z


def balance(centre: Array, give: Array, forces: Array) -> tuple[Array, Array]:
    """The lengths that the triangles' forces lead to, and the force that keeps them nonnegative."""
    x = centre - give * forces
    return np.maximum(x, 0.0), np.minimum(x, 0.0) / give
