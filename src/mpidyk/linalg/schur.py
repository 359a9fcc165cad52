"""The sparse Schur complement T - C' inverse(K) C of [[K, C], [C', T]], from K = L D L'."""

from math import inf

import numpy as np
from scipy import sparse

from mpidyk.arrays import Array, Indices
from mpidyk.linalg import kernels
from mpidyk.linalg.factors import SparseFactor

_FULL = 0.5
"""A complement with this share of all entries travels as a dense matrix."""


class Schur:
    """`rows` and `columns` are the places of C and of T's upper triangle, by columns. With
    W = inverse(L) C, whose pattern is found once, the complement is T - W' inverse(D) W."""

    def __init__(
        self, factor: SparseFactor, rows: Indices, columns: Indices, size: int, most: float
    ) -> None:
        self.factor, self.size, self.cost = factor, size, inf
        lower, _, order = factor.factors()
        count = len(order)
        self.in_c = rows < count
        starts = np.searchsorted(columns[self.in_c], np.arange(size + 1)).astype(np.int32)
        self.coupling = sparse.csc_array(
            (np.ones(starts[-1]), rows[self.in_c], starts), (count, size)
        )
        self.c = starts, np.argsort(order)[rows[self.in_c]].astype(np.int32)
        self.w = kernels.reach(lower.indptr, lower.indices, *self.c, int(most))
        if self.w[0][-1] < 0:
            return
        numbered = sparse.csc_array(
            (np.arange(self.w[1].size), *self.w[::-1]), (count, size)
        ).tocsr()
        self.by_rows, self.transposed = (
            numbered.data,
            (numbered.indptr.astype(np.int64), numbered.indices.astype(np.uint32)),
        )
        widths, depths = np.diff(numbered.indptr).astype(float), np.diff(lower.indptr)
        if np.square(widths[depths == 0]).sum() > most + size**2 * (size**2 <= most) * 100:
            return
        # Two columns of W meet if they reach the same root of the elimination tree.
        roots = numbered[np.flatnonzero(depths == 0)]
        roots.data = np.ones(roots.nnz)
        own_rows, own_columns = rows[~self.in_c] - count, columns[~self.in_c]
        own = sparse.csc_array((np.ones(own_rows.size), (own_rows, own_columns)), (size, size))
        upper = sparse.triu(roots.T @ roots + own, format="csc")
        upper.sort_indices()
        self.out = upper.indptr.astype(np.int64), upper.indices.astype(np.int32)
        self.places = (
            upper.indices.astype(np.int64),
            np.repeat(np.arange(size), np.diff(upper.indptr)),
        )
        codes = self.places[1] * size + self.places[0]
        self.own_slots = np.searchsorted(codes, own_columns * size + own_rows)
        self.pattern = None if 2 * upper.nnz > _FULL * size**2 else self.places
        self.cost = float(widths.dot(widths / 2 + depths)) + 10.0 * (lower.nnz + upper.nnz)

    def values(self, entries: Array) -> Array:
        """From the entries of C and T, once K is factorised."""
        lower, pivots, _ = self.factor.factors()
        self.coupling.data = c = entries[self.in_c]
        w = kernels.forward(
            lower.indptr, lower.indices.view(np.uint32), lower.data, *self.c, c, *self.w
        )
        result = kernels.upper_product(
            *self.w, w, -1 / pivots, *self.transposed, w[self.by_rows], *self.out
        )
        result[self.own_slots] += entries[~self.in_c]
        return result

    def matrix(self, values: Array) -> Array:
        result = np.zeros((self.size, self.size))
        result[self.places] = result[self.places[::-1]] = values
        return result
