"""A whole quadratic program as nodes.

The solver's weight takes as much of the Hessian's diagonal as it can, and a quadratic node takes
any rest. The rows are dealt out, and each part also gets the bounds of the variables it touches.
"""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from mpidyk.arrays import Array, Indices, Matrix, dense
from mpidyk.config.digests import fingerprint
from mpidyk.config.parts import dealt
from mpidyk.config.variables import on_columns, touched_columns, worth_holding
from mpidyk.files.programs import Program
from mpidyk.functions.base import Function
from mpidyk.functions.catalogue.quadratics import Quadratic
from mpidyk.functions.catalogue.sets import Box, check_bounds
from mpidyk.functions.treatment import Term
from mpidyk.linalg.hessians import Explicit, add_diagonal, is_definite
from mpidyk.solver.problem import NodeData

_SHARES = 2.0 ** (-np.arange(1, 321) / 8)
"""Falling to 1e-12. A grid gives all ranks the same weight, however their arithmetic rounds."""
_MARGIN = 0.95
_STRICTLY_CONVEX = "the method needs a strictly convex objective, so add a small multiple of |x|^2"


class SplitProgram:
    """Raises `ValueError` for a program that is not strictly convex."""

    def __init__(self, program: Program, count: int) -> None:
        from scipy.sparse import csr_array, diags_array

        check_bounds(program.lower, program.upper, "row")
        check_bounds(program.x_lower, program.x_upper, "variable")
        self.program, self.count, self.size = program, count, program.q.size
        self.rows = csr_array(program.A)
        self.rows.eliminate_zeros()
        hessian = csr_array(program.P)
        hessian.eliminate_zeros()
        self.weight = _positive_diagonal(hessian)
        self.coupled = np.flatnonzero(np.diff(hessian.indptr) > 1)
        if self.coupled.size:
            self.weight[self.coupled] *= _spare_share(hessian[self.coupled][:, self.coupled])
        self.rest = csr_array(hessian - diags_array(self.weight))
        # Over a small weight, q would make a huge target, which cancels against the constant.
        self.linear = np.zeros(self.size)
        self.linear[self.coupled] = program.q[self.coupled]
        self.target = (self.linear - program.q) / self.weight
        self.constant = program.r - 0.5 * float(np.sum(self.weight * self.target**2))

    def load_rows(self, may_shrink: bool, number: int) -> NodeData:
        program = self.program
        span = dealt(self.rows.shape[0], number, self.count)
        chosen = slice(span.start, span.stop)
        rows, lower, upper = self.rows[chosen], program.lower[chosen], program.upper[chosen]
        loose = dealt(self._loose.size, number, self.count)
        touched = np.union1d(touched_columns(rows), self._loose[loose.start : loose.stop])
        held = worth_holding(touched, self.size) if may_shrink and self.count > 1 else None
        bounded = touched[self._bounded[touched]]
        bounds = program.x_lower[bounded], program.x_upper[bounded]
        values = {"A": rows, "lower": lower, "upper": upper, "bounds": (bounded, *bounds)}
        if held is not None:
            rows, bounded = on_columns(rows, held), np.searchsorted(held, bounded)
        function = _constraints(rows, lower, upper, bounded, *bounds)
        return NodeData(Term(function), fingerprint(values), held)

    def load_rest(self, may_shrink: bool) -> NodeData:
        held = worth_holding(self.coupled, self.size) if may_shrink else None
        rest, linear = self.rest, self.linear
        if held is not None:
            rest, linear = rest[held][:, held], linear[held]
        function = Quadratic(Explicit(_dense_if_full(rest)), linear, 0.0)
        return NodeData(Term(function), fingerprint({"P": rest, "q": linear}), held)

    @cached_property
    def _bounded(self) -> np.ndarray:
        return np.isfinite(self.program.x_lower) | np.isfinite(self.program.x_upper)

    @cached_property
    def _loose(self) -> Indices:
        """The bounded variables that no row touches."""
        return np.setdiff1d(np.flatnonzero(self._bounded), touched_columns(self.rows))


def _constraints(
    rows: Matrix, lower: Array, upper: Array, bounded: Indices, x_lower: Array, x_upper: Array
) -> Function:
    from scipy.sparse import csr_array, vstack

    from mpidyk.functions.catalogue.polyhedron import Polyhedron

    count, size = bounded.size, rows.shape[1]
    if rows.shape[0] == 0:
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        low[bounded], high[bounded] = x_lower, x_upper
        return Box(low, high)
    units = csr_array((np.ones(count), bounded, np.arange(count + 1)), (count, size))
    return Polyhedron(
        vstack([rows, units], format="csr"), np.append(lower, x_lower), np.append(upper, x_upper)
    )


def _positive_diagonal(hessian: Matrix) -> Array:
    diagonal = np.array(hessian.diagonal(), dtype=float)
    if not hessian.nnz:
        raise ValueError(f"the Hessian is zero, not positive definite; {_STRICTLY_CONVEX}")
    k = int(diagonal.argmin())
    if diagonal[k] <= 0:
        remedy = _STRICTLY_CONVEX if diagonal[k] == 0 else "the objective is not convex; correct it"
        raise ValueError(
            f"the Hessian is not positive definite: its diagonal is {diagonal[k]:g} at variable "
            f"{k} (counted from 0); {remedy}"
        )
    return diagonal


def _spare_share(hessian: Matrix) -> float:
    """A share of the diagonal without which the Hessian is still positive definite: about 0.9 of
    the least eigenvalue, once it is scaled to a unit diagonal."""
    hessian = _dense_if_full(hessian)
    diagonal = hessian.diagonal()

    def spares(share: float) -> bool:
        return is_definite(add_diagonal(hessian, -share * diagonal))

    first = bisect_left(_SHARES.tolist(), True, key=spares)
    if first < _SHARES.size:
        return _MARGIN * float(_SHARES[first])
    if spares(-1e-9):
        raise ValueError(f"the Hessian is singular, not positive definite; {_STRICTLY_CONVEX}")
    raise ValueError(
        "the Hessian is not positive definite: it has a negative eigenvalue, so the objective is "
        "not convex; correct it"
    )


def _dense_if_full(matrix: Matrix) -> Matrix:
    order = matrix.shape[0]
    return dense(matrix) if order <= 100 or matrix.nnz > 0.25 * order**2 else matrix
