"""Factorisations of symmetric matrices: dense by LAPACK, sparse by QDLDL.

Costs are estimates in nanoseconds. They are counted and not timed, so that runs repeat bit for bit.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mpidyk.arrays import Array, Indices, Matrix, Weight, dense, distinct, is_sparse

Solve: TypeAlias = Callable[[Array], Array]

SMALL_ORDER = 100
"""Dense matrices up to this order are factorised in less time than SciPy takes to load."""
_LIFTS = (0.0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4, 1.0)
"""Rounding can take a pivot below zero. The diagonal is then raised by these shares in turn."""
_HUB = 20
"""A vertex with this many times the mean degree is eliminated last."""
_SURE_ORDER = 2000
"""Up to this order, a sparse factorisation is affordable however much it fills in."""


def dense_cost(order: int) -> float:
    return order**3 / 60 + 10.0 * order**2


class Cholesky:
    """Of a positive definite matrix, or of one near it. If there is none, solutions are NaN."""

    def __init__(self, matrix: Array) -> None:
        self.is_small = len(matrix) <= SMALL_ORDER
        if not self.is_small:
            from scipy.linalg import lapack

            self.lapack = lapack
        for lift in _LIFTS:
            if self._attempt(matrix + np.diag(lift * matrix.diagonal()) if lift else matrix):
                return
        self.root = np.where(np.eye(len(matrix)), np.nan, 0.0)

    def _attempt(self, matrix: Array) -> bool:
        if not self.is_small:
            self.root, failed = self.lapack.dpotrf(matrix.T, lower=True, clean=False)
            return not failed
        try:
            # NumPy has no triangular solver, but on an upper triangle `inv` exchanges no rows.
            self.root = np.linalg.inv(np.linalg.cholesky(matrix, upper=True)).T
        except np.linalg.LinAlgError:
            return False
        return True

    def forward(self, b: Array) -> Array:
        """inverse(L) b."""
        if self.is_small or not b.size:
            return self.root @ b
        return self.lapack.dtrtrs(self.root, b, lower=True)[0]

    def backward(self, b: Array) -> Array:
        if self.is_small:
            return self.root.T @ b
        return self.lapack.dtrtrs(self.root, b, lower=True, trans=1)[0]

    def solve(self, b: Array) -> Array:
        return self.backward(self.forward(b))


class SparseFactor:
    """LDL' of quasi-definite matrices of one pattern, which is analysed once.

    The pattern is an upper triangle by columns, whose last entries are the diagonal.
    """

    def __init__(self, starts: Indices, rows: Indices) -> None:
        from qdldl import Solver
        from scipy.sparse import csc_matrix

        order, values = starts.size - 1, np.ones(rows.size)
        values[starts[1:] - 1] = 2.0 * order
        self.matrix = csc_matrix((values, rows, starts), (order, order))
        self.solver = Solver(self.matrix, upper=True)
        self.solve: Solve = self.solver.solve

    def update(self, values: Array) -> None:
        self.matrix.data = values
        self.solver.update(self.matrix, upper=True)

    def factors(self) -> tuple[Matrix, Array, Indices]:
        """L without its unit diagonal, D, and the order of elimination."""
        return self.solver.factors()

    def cost(self) -> float:
        counts = np.diff(self.factors()[0].indptr).astype(float)
        return float(counts.dot(counts)) / 3 + 10 * float(counts.sum()) + 50.0 * counts.size


def sparse_cost(graph: Matrix) -> float:
    """A guess at `SparseFactor.cost` for a symmetric pattern, which is cheap to make.

    The envelope of the graph bounds the fill. Its widest hundredth is spared, since an ordering by
    degree puts such rows last. A graph without structure still comes down to a dense core that is
    the smaller, the fewer edges it has to a vertex.
    """
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

    order, degrees = graph.shape[0], np.diff(graph.indptr)
    if order <= _SURE_ORDER:
        return 50.0 * graph.nnz
    hubs = degrees > _HUB * degrees.mean()
    rest = graph[~hubs][:, ~hubs] if hubs.any() else graph
    place = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    filled = np.flatnonzero(np.diff(rest.indptr))
    lowest = np.minimum.reduceat(place[rest.indices], rest.indptr[filled]) if filled.size else 0
    widths = np.append(np.maximum(place[filled] - lowest, 0), 0.0)
    banded = float(np.minimum(widths, np.quantile(widths, 0.99)).dot(widths)) / 20
    edges = float(degrees[degrees > 1].sum() / max(np.count_nonzero(degrees > 1), 1)) / 2
    core = order / 2 * min(max(edges - 1, 0.0) / 4, 1.0)
    cost = min(banded, core**3 / 5) + float(hubs.sum()) ** 3 / 3 + 50.0 * graph.nnz
    if hubs.any():
        # Each piece of the rest fills in with all the hubs that it touches.
        labels, spokes = (
            connected_components(rest, directed=False)[1],
            graph[hubs][:, ~hubs].tocoo(),
        )
        pairs = distinct(labels[spokes.col].astype(np.int64) * order + spokes.row)
        touched = np.bincount(pairs // order, None, labels.max() + 1).astype(float)
        cost += float(np.bincount(labels).dot(touched**2)) / 10
    return cost


def factorise(matrix: Matrix) -> Solve:
    """A solver for a symmetric positive definite matrix."""
    if matrix.shape[0] == 1:
        pivot = float(dense(matrix)[0, 0])
        return lambda b: b / pivot
    if is_sparse(matrix) and matrix.nnz < 0.1 * matrix.shape[0] ** 2:
        return quasi_definite(matrix).solve
    return Cholesky(dense(matrix)).solve


def quasi_definite(matrix: Matrix) -> SparseFactor:
    """Of a sparse symmetric matrix with no zero on its diagonal."""
    factor, values = _analysed(matrix)
    factor.update(values)
    return factor


def _analysed(matrix: Matrix) -> tuple[SparseFactor, Array]:
    from scipy.sparse import triu

    upper = triu(matrix, format="csc")
    upper.sort_indices()
    return SparseFactor(upper.indptr, upper.indices), upper.data


def definite_with(matrix: Matrix) -> Callable[[Weight], bool]:
    """A test of whether a symmetric matrix, plus some diagonal, is positive definite. A sparse one
    must have no zero on its own diagonal."""
    if not is_sparse(matrix):
        return lambda added: _has_root(matrix + np.eye(len(matrix)) * added)
    factor, values = _analysed(matrix)

    def test(added: Weight) -> bool:
        shifted, diagonal = values.copy(), factor.matrix.indptr[1:] - 1
        shifted[diagonal] += added
        if not shifted[diagonal].min() > 0:
            return False
        factor.update(shifted)
        return bool((factor.factors()[1] > 0).all())

    return test


def _has_root(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
