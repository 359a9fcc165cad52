"""Nodes that are piecewise linear or quadratic, as the interior point phase sees them."""

import numpy as np
from scipy import sparse

from mpidyk.arrays import Array, Matrix, State, Weight
from mpidyk.functions.base import Function
from mpidyk.functions.catalogue.hinge import Hinge
from mpidyk.functions.catalogue.losses import LeastSquares
from mpidyk.functions.catalogue.norms import L1
from mpidyk.functions.catalogue.polyhedron import Polyhedron
from mpidyk.functions.catalogue.quadratics import Quadratic
from mpidyk.functions.catalogue.sets import Box, Fixed, Halfspace, Simplex
from mpidyk.functions.rows.barrier import Barrier, Move
from mpidyk.functions.rows.rows import Rows
from mpidyk.functions.treatment import Term
from mpidyk.linalg.linear import compact, gram

_SOFTEST = 1e-11
"""Constraints are at most 1/this times as stiff as the weight, which must survive the sum."""


class Linearised:
    """A Newton step treats the node as a force on x, which grows with a Hessian."""

    def __init__(self, term: Term, weight: Weight, x: Array, force: float, length: float) -> None:
        rows, self.scale = _rows(term.function, x.size), term.scale
        if not term.function.is_set:
            rows = Rows(rows.matrix, rows.b, rows.low * term.scale, rows.high * term.scale)
        self.function, self.constant_hessian = term.function, _hessian(term.function)
        self.rows = rows = Rows(compact(rows.matrix), rows.b, rows.low, rows.high)
        self.floor = _SOFTEST * rows.squares(weight) * np.isinf(rows.high)
        room = float(np.abs(rows.matrix @ x - rows.b).sum()) / max(rows.b.size, 1)
        self.barrier = Barrier(rows, x, force, length if term.function.is_set else room or length)

    def hessian(self) -> Matrix:
        self.stiffness = 1 / (self.barrier.softness() + self.floor)
        if self.constant_hessian is not None:
            return self.constant_hessian * self.scale
        return gram(self.rows.matrix, self.stiffness)

    def force(self, x: Array, goal: Array) -> Array:
        """At x, for a step that aims the barrier's products at `goal`."""
        self.goal, self.excess = goal, self.barrier.excess(x, goal)
        if self.constant_hessian is not None:
            return self.function.oracle(x)[1] * self.scale
        return self.rows.transpose @ (self.barrier.y + self.stiffness * self.excess)

    def follow(self, step: Array) -> Move:
        change = self.stiffness * (self.rows.matrix @ step + self.excess)
        return self.barrier.move(change, self.goal)

    def dual(self, x: Array) -> tuple[Array, float]:
        """z, and a bound on its conjugate."""
        if self.constant_hessian is not None:
            value, z = self.function.oracle(x)
            return z * self.scale, (float(z.dot(x)) - value) * self.scale
        y = self.rows.clip(self.barrier.y)
        return self.rows.transpose @ y, float(self.rows.b.dot(y))

    def state(self) -> State:
        return {name: getattr(self.barrier, name) for name in ("y", "gaps", "slacks")}

    def restore(self, state: State) -> None:
        for name, value in state.items():
            setattr(self.barrier, name, np.array(value))


def _hessian(function: Function) -> Matrix | None:
    if isinstance(function, LeastSquares):
        return gram(function.rows, np.ones(function.y.size))
    return function.hessian.matrix() if isinstance(function, Quadratic) else None


def _rows(function: Function, size: int) -> Rows:
    identity, ones = sparse.eye_array(size, format="csr"), np.ones(size)
    match function:
        case Polyhedron() | Hinge():
            return function.rows
        case L1():
            return Rows(identity, 0 * ones, -ones, ones)
        case Box():
            return Polyhedron(identity, function.lower, function.upper).rows
        case Fixed():
            return Polyhedron(identity[function.places], function.values, function.values).rows
        case Halfspace():
            return Polyhedron(function.a[None], -np.inf * ones[:1], function.b * ones[:1]).rows
        case Simplex():
            lower, upper = (
                np.append(0 * ones, function.total),
                np.append(np.inf * ones, function.total),
            )
            return Polyhedron(sparse.vstack([identity, ones[None]]), lower, upper).rows
    return Rows(np.empty((0, size)), *np.empty((3, 0)))
