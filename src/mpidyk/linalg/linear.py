"""Linear algebra on rows of data that may be dense or sparse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from mpidyk.arrays import Array, Matrix, dense, is_sparse
from mpidyk.linalg.hessians import Solve

DIRECT_LIMIT = 2000
"""Up to this many columns, a dense Hessian is formed and factorised."""


def compact(rows: Matrix) -> Matrix:
    """A tiny sparse matrix is faster as a dense one."""
    return rows.toarray() if is_sparse(rows) and np.prod(rows.shape) <= 20_000 else rows


def squared(rows: Matrix) -> Matrix:
    if is_sparse(rows):
        return sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)
    return rows**2


def scale_rows(rows: Matrix, factors: Array) -> Matrix:
    if is_sparse(rows):
        data = rows.data * np.repeat(factors, np.diff(rows.indptr))
        return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)
    return rows * factors[:, None]


def gram(rows: Matrix, weights: Array) -> Matrix:
    """rows' diag(weights) rows: dense for up to DIRECT_LIMIT columns, or for dense rows."""
    count, size = rows.shape
    roots = np.sqrt(weights)
    if not is_sparse(rows) or size > DIRECT_LIMIT:
        scaled = scale_rows(rows, roots)
        return scaled.T @ scaled
    # In blocks that stay in the cache, but are large beside the result.
    thin = rows.nnz < 0.12 * count * size
    width = rows.nnz // max(count, 1) + 1 if thin else size + 1
    chunk = max(200_000, 2 * size * size) // width
    total = np.zeros((size, size))
    for start in range(0, count, chunk):
        part = slice(start, start + chunk)
        block = scale_rows(rows[part] if chunk < count else rows, roots[part])
        block = block if thin else block.toarray()
        total += dense(block.T @ block)
    return total


def conjugate_gradients(product: Callable[[Array], Array], diagonal: Array) -> Solve:
    """An approximate solver, good enough for a Newton direction."""
    shape = (diagonal.size, diagonal.size)
    matrix = LinearOperator(shape, product, dtype=float)
    inverse = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
    return lambda b: cg(matrix, b, rtol=1e-3, maxiter=500, M=inverse)[0]
