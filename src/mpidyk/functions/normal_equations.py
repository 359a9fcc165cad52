"""Solvers for I + rows' diag(penalty) rows, with unit rows and a penalty of up to 1e16."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgeqrf, dpotrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from mpidyk.arrays import Array, Matrix, dense, is_sparse
from mpidyk.functions.hessians import Solve, add_diagonal, factorise, scale_columns
from mpidyk.functions.linear import gram, squared

_DENSE_ENTRIES = 2_000_000
"""Sparse rows are made dense only up to this size."""


def plan(rows: Matrix) -> tuple[bool, float]:
    """Whether a sparse factorisation beats a dense one, and about how many nanoseconds it takes.

    The envelope of the rows' graph bounds the fill. Its widest hundredth is spared, since an
    ordering by degree puts such rows and columns last.
    """
    order = min(rows.shape)
    dense_cost = order**3 / 60 + (rows.nnz * 20 if is_sparse(rows) else rows.size * order / 20)
    if not is_sparse(rows) or order <= 200:
        return False, dense_cost
    graph = sparse.block_array([[None, rows.T], [rows, None]], format="csr")
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    ends, starts = graph.nonzero()
    widths = np.zeros(place.size)
    np.maximum.at(widths, starts, (place[ends] - place[starts]).astype(float))
    cost = np.minimum(widths, np.quantile(widths, 0.99)).dot(widths) / 20 + 200 * rows.nnz
    return cost < dense_cost, min(cost, dense_cost)


def saddle_solver(rows: Matrix, softness: Array) -> Solve:
    """A solver for the sparse matrix [[I, rows'], [rows, -diag(softness)]]."""
    system = sparse.block_array(
        [[sparse.eye_array(rows.shape[1]), rows.T], [rows, sparse.diags_array(-softness)]],
        format="csc",
    )
    if softness.min() >= 1e-9:
        return splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    return splu(system, "COLAMD", 0.1).solve  # this ordering survives the pivoting


def normal_solver(rows: Matrix, penalty: float, stays_sparse: bool) -> Solve:
    count, size = rows.shape
    if count == 0:
        return lambda b: b
    if stays_sparse:
        solve, padding = saddle_solver(rows, np.full(count, 1 / penalty)), np.zeros(count)
        return lambda b: solve(np.concatenate([b, padding]))[:size]
    if size > max(2 * count, 100):
        exact = count * size <= _DENSE_ENTRIES
        return _in_row_space(dense(rows), penalty) if exact else _by_woodbury(rows, penalty)
    if penalty <= 1e9 or (is_sparse(rows) and count * size > 10 * _DENSE_ENTRIES):
        return factorise(add_diagonal(gram(rows, np.full(count, penalty)), 1.0))
    # Forming the matrix would round the identity away.
    root = dgeqrf(np.vstack([dense(rows) * penalty**0.5, np.eye(size)]))[0][:size]
    return lambda b: dpotrs(root, b)[0]


def _in_row_space(rows: Array, penalty: float) -> Solve:
    basis, triangle = np.linalg.qr(rows.T)
    inner = factorise(add_diagonal(penalty * (triangle @ triangle.T), 1.0))

    def solve(b: Array) -> Array:
        along = b @ basis
        rest = b - basis @ along
        return rest + basis @ (inner(along) - rest @ basis)

    return solve


def _by_woodbury(rows: Matrix, penalty: float) -> Solve:
    """A few columns may be so large that the rows' products would lose the rest: they are kept
    out of those, and eliminated last."""
    sizes = np.ones(rows.shape[0]) @ squared(rows)
    heavy = np.argsort(-sizes)[:50]
    heavy = heavy[sizes[heavy] > 1e4 * np.median(sizes[sizes > 0])] if sizes.any() else heavy[:0]
    light = scale_columns(rows, ~np.isin(np.arange(sizes.size), heavy))
    inner = factorise(add_diagonal(dense(light @ light.T), 1 / penalty))
    columns = dense(rows[:, heavy])
    through = inner(columns) if heavy.size else columns
    last = factorise(add_diagonal(columns.T @ through, 1.0)) if heavy.size else np.copy

    def saddle(b: Array, c: Array) -> tuple[Array, Array]:
        """x + rows'y = b and rows x - y / penalty = c."""
        y = inner(light @ b - c)
        part = last(b[heavy] - y @ columns)
        y += through @ part
        x = b - y @ light
        x[heavy] = part
        return x, y

    def solve(b: Array) -> Array:
        x, y = saddle(b, np.zeros(rows.shape[0]))
        # The difference in x loses its small part along the rows, which refinement brings back.
        return x + saddle(b - x - y @ rows, y / penalty - rows @ x)[0]

    return solve
