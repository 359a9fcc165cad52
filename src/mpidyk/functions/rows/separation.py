"""Projection on a set whose rows are never all at hand: keep those that matter, forget the rest."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mpidyk.arrays import EPS, Array, Indices, Matrix, State, Weight, is_sparse, largest
from mpidyk.functions.base import EmptySetError, Step, interrupted
from mpidyk.functions.rows.row_stepper import RowStepper, wants_sweeps
from mpidyk.functions.rows.rows import Rows
from mpidyk.functions.rows.unpivoted import Unpivoted
from mpidyk.linalg.linear import absolute, compact

_ROUNDS = 50
"""The most calls in one step."""
_DENSE = 100
"""Up to this many variables, dense factorisations are the cheapest."""
_INQUIRIES = 10
"""The most calls that a warm start makes to find its rows again."""
_WORST = 200
"""So many of the worst rows are added in any case, and so many slack ones are kept."""


class SeparationStepper(RowStepper):
    """Projects on the kept rows, asks which rows the result violates, and repeats.

    `violated` gives unit rows and their bounds.
    """

    is_set = True
    remembers = (*RowStepper.remembers, "has_swept", "may_factorise")

    def __init__(
        self, violated: Callable[[Array], tuple[Matrix, Array]], size: int, weight: Weight
    ) -> None:
        self.violated, self.size, self.calls = violated, size, 0
        self.has_swept, self.may_factorise = False, True
        self.system: Unpivoted | None = None
        self.kept = sparse.csr_array((0, size))
        super().__init__(inequalities(self.kept, np.empty(0)), weight, False)

    def step(self, u: Array, accuracy: float) -> Step:
        worst, fresh = 0.0, 0
        for _ in range(_ROUNDS):
            accuracy = max(accuracy, 16 * EPS * largest(self.x))
            # While rows are missing, it does not pay to be exact about the others.
            aim = max(accuracy, 1e-2 * worst)
            error = self._project(u, aim, fresh)
            matrix, upper, excess = self._ask(self.x)
            # Kept rows may be violated too, by up to the error, and are then returned again.
            known = max(accuracy, 2 * (self.kept @ self.x - self.rows.b).max(initial=0.0))
            chosen, worst = worst_for_each_variable(matrix, excess, known), largest(excess)
            if fresh := chosen.size:
                self._renew(matrix[chosen], upper[chosen], np.zeros(fresh))
            elif aim == accuracy or error <= accuracy:
                break
            else:
                worst, error = 0.0, max(worst, error)
            if interrupted():
                break
        z = self.rows.transpose @ self.y
        return Step(self.x, z, float(self.rows.b.dot(self.y)), max(error, worst, 1e-300))

    def _project(self, u: Array, accuracy: float, fresh: int) -> float:
        """On the kept rows, of which `fresh` are new. Returns the error left."""
        if not self.y.size:
            self.x = u.copy()
            return 0.0
        if self.may_factorise and is_sparse(self.rows.matrix) and self.size > _DENSE:
            self.system = self.system or Unpivoted(self.rows, self.weight)
            self.may_factorise = self.system.is_affordable
            if self.may_factorise and (end := self.system.project(u, self.y, accuracy, fresh)):
                self.x, self.y, error = end
                return error
        if not (self.may_factorise or self.has_swept) and wants_sweeps(self.rows.matrix):
            self.sweeping = self.has_swept = True
        try:
            return self.solve(u, accuracy)
        except EmptySetError as proof:
            proof.ray = None  # of rows that the user cannot look up
            raise

    def _ask(self, x: Array) -> tuple[Matrix, Array, Array]:
        self.calls += 1
        matrix, upper = self.violated(x)
        return matrix, upper, np.maximum(matrix @ x - upper, 0.0)

    def _renew(self, matrix: Matrix, upper: Array, y: Array) -> None:
        slack = np.where(self.y > 0, -np.inf, self.rows.b - self.kept @ self.x)
        room = 2 * np.count_nonzero(self.y) + _WORST
        stay = np.sort(np.argsort(slack, kind="stable")[:room])
        y = np.concatenate([self.y[stay], y])
        kept = sparse.vstack([self.kept[stay], matrix], format="csr")
        self._keep(kept, np.concatenate([self.rows.b[stay], upper]), y)

    def _keep(self, matrix: Matrix, upper: Array, y: Array) -> None:
        self.kept, self.y, self.system = matrix, y, None
        self.use(inequalities(matrix if self.sweeping else compact(matrix), upper))

    def measure(self, x: Array) -> tuple[float, float]:
        """The violation is the distance to the furthest halfspace that is kept or returned."""
        self._found, _, self._excess = self._ask(x)
        return 0.0, max(largest(self._excess), (self.kept @ x - self.rows.b).max(initial=0.0))

    def excess(self, x: Array, violation: float, lengths: Array) -> float:
        parts = (self._found, self._excess), (self.kept, self.kept @ x - self.rows.b)
        return max((over / (absolute(rows) @ lengths)).max(initial=0.0) for rows, over in parts)

    def oracle_calls(self) -> int:
        return self.calls

    def memory(self) -> Array:
        return np.concatenate([self.x, packed(self.kept, self.rows.b, self.y)])

    def recall(self, memory: Array) -> None:
        """The set may have changed, and a stale row would cut off part of it. So a remembered row
        counts only if it is returned again, at a point just outside it."""
        try:
            x, (old, _, y) = memory[: self.size], unpacked(memory[self.size :], self.size)
        except (ValueError, IndexError, OverflowError):
            return
        if not (np.isfinite(memory).all() and y.any()):
            return
        old, y = old[y > 0], y[y > 0]
        names, lost = dict(zip(_names(old), range(y.size), strict=True)), np.ones(y.size, bool)
        self.x, reach = x.copy(), 1e-6 * (largest(x) or 1.0)
        for _ in range(_INQUIRIES):
            outwards = lsqr(old[lost], np.full(lost.sum(), reach), 1e-2, iter_lim=100)[0]
            matrix, upper, _ = self._ask(x + outwards)
            places = np.array([names.pop(name, -1) for name in _names(matrix)], np.int64)
            again = np.flatnonzero(places >= 0)
            if not again.size:
                break
            self._renew(matrix[again], upper[again], y[places[again]])
            lost[places[again]] = False
            if not lost.any():
                break

    def state(self) -> State:
        return super().state() | {"rows": packed(self.kept, self.rows.b, self.y)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._keep(*unpacked(np.array(state["rows"]), self.size))


def inequalities(matrix: Matrix, upper: Array) -> Rows:
    return Rows(matrix, upper, np.zeros(upper.size), np.full(upper.size, np.inf))


def _names(matrix: Matrix) -> list[float]:
    """Numbers that are equal for equal rows."""
    return (matrix @ np.random.default_rng(0).random(matrix.shape[1])).tolist()


def packed(matrix: Matrix, upper: Array, y: Array) -> Array:
    return np.concatenate([[y.size], y, upper, matrix.indptr, matrix.indices, matrix.data])


def unpacked(memory: Array, size: int) -> tuple[Matrix, Array, Array]:
    count = int(memory[0])
    y, upper, starts, rest = np.split(memory[1:], np.cumsum([count, count, count + 1]))
    columns, entries = rest.reshape(2, -1)
    parts = entries, columns.astype(np.int64), starts.astype(np.int64)
    matrix = sparse.csr_array(parts, (count, size))
    matrix.check_format()
    return matrix, upper, y


def worst_for_each_variable(matrix: Matrix, excess: Array, floor: float) -> Indices:
    """The worst of all would crowd on a few variables."""
    order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > floor)]
    if order.size <= _WORST:
        return order
    ranked, firsts = matrix[order], np.full(matrix.shape[1], order.size)
    np.minimum.at(firsts, ranked.indices, np.repeat(np.arange(order.size), np.diff(ranked.indptr)))
    return order[np.union1d(firsts[firsts < order.size], np.arange(_WORST))]
