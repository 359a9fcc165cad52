"""Projection on lower <= Ax <= upper, over a working set of rows."""

import numpy as np
from scipy import sparse

from mpidyk.arrays import EPS, Array, Indices, Matrix, State, Weight, largest
from mpidyk.functions.base import EmptySetError, Function, Step, Stepper
from mpidyk.functions.lagrangian import FIRST_PENALTY, Lagrangian
from mpidyk.functions.linear import compact, scale_rows, squared
from mpidyk.functions.rows import Rows
from mpidyk.functions.sets import check_bounds

_SMALL = 20_000
"""With up to this many entries, all rows are in the working set."""
_NEWTON_COLUMNS = 200
"""Up to this many columns, a factorisation costs so little that sweeps are never tried."""
_SWEEPS = 2000


class Polyhedron(Function):
    """Held as unit rows a.x <= b or a.x = b; a row with two bounds becomes two."""

    is_set = True

    def __init__(self, matrix: Matrix, lower: Array, upper: Array) -> None:
        check_bounds(lower, upper, "row")
        matrix = sparse.csr_array(matrix)
        lengths = np.sqrt(squared(matrix) @ np.ones(matrix.shape[1]))
        self.contradiction = largest(np.clip(0.0, lower[lengths == 0], upper[lengths == 0]))
        equal = lower == upper
        above = np.flatnonzero((upper < np.inf) & (lengths > 0))
        below = np.flatnonzero((lower > -np.inf) & (lengths > 0) & ~equal)
        chosen = np.concatenate([above, below])
        factors = np.concatenate([1 / lengths[above], -1 / lengths[below]])
        if not above.size == chosen.size == lengths.size:
            matrix = matrix[chosen]
        self.rows = Rows(
            scale_rows(matrix, factors),
            np.concatenate([upper[above], lower[below]]) * factors,
            np.where(equal[chosen], -np.inf, 0.0),
            np.broadcast_to(np.inf, chosen.shape),
        )
        self.sweeps = matrix.shape[1] > _NEWTON_COLUMNS and self.rows.matrix.nnz > _SMALL
        if self.sweeps:
            import mpidyk.functions.kernels  # noqa: F401 (compiling is start-up, not solving)

    def stepper(self, weight: Weight) -> Stepper:
        return _PolyhedronStepper(self, weight)


class _Screen:
    """Finds violated rows. While x stays close to where all rows were last scanned, only those
    that were then near can be violated. The answer never depends on that history."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.equalities = np.flatnonzero(rows.low)
        # A unit row with k entries changes by at most sqrt(k) times the largest change in x.
        self.speed = float(np.diff(rows.matrix.indptr).max(initial=1)) ** 0.5
        self.anchor, self.radius = np.zeros(rows.matrix.shape[1]), -1.0

    def violated(self, x: Array) -> tuple[Indices, Array]:
        drift = largest(x - self.anchor) * self.speed
        if drift < self.radius:
            excess = _excess(self.near_rows, self.near_equalities, x)
            found = np.flatnonzero(excess > 0)
            return self.near[found], excess[found]
        excess = _excess(self.rows, self.equalities, x)
        self.anchor, self.radius = x.copy(), -1.0
        if excess.size > _SMALL:
            radius = -float(np.quantile(excess[:: excess.size // 1000], 0.9))
            if drift < radius:
                self.near, self.radius = np.flatnonzero(excess > -radius), 0.99 * radius
                self.near_rows = self.rows.take(self.near)
                self.near_equalities = np.flatnonzero(self.near_rows.low)
        found = np.flatnonzero(excess > 0)
        return found, excess[found]


def _excess(rows: Rows, equalities: Indices, x: Array) -> Array:
    excess = rows.matrix @ x
    excess -= rows.b
    excess[equalities] = np.abs(excess[equalities])
    return excess


class _PolyhedronStepper(Stepper):
    """Solves over the working rows, adds the most violated of the others, and repeats.

    Large problems start with compiled sweeps (Hildreth's method), and change for good to Newton's
    method if those prove too slow and a factorisation is affordable.
    """

    is_set = True
    remembers = ("working", "x", "y", "penalty", "sweeping")

    def __init__(self, polyhedron: Polyhedron, weight: Weight) -> None:
        self.polyhedron, self.weight = polyhedron, weight
        self.screen = _Screen(polyhedron.rows)
        count, self.size = polyhedron.rows.matrix.shape
        self.whole = polyhedron.rows.matrix.nnz <= _SMALL and count <= 4 * self.size + 200
        self.working = np.arange(count) if self.whole else self.screen.equalities
        self.x, self.y = np.empty(0), np.zeros(self.working.size)
        self.penalty, self.sweeping = FIRST_PENALTY, polyhedron.sweeps
        self.curved = True
        self._gather()

    def step(self, u: Array, accuracy: float) -> Step:
        if self.polyhedron.contradiction:
            raise EmptySetError(np.zeros_like(u), -self.polyhedron.contradiction)
        if not self.x.size:
            self.x = u.copy()
        accuracy = max(accuracy, 4 * EPS * largest(self.x))
        for _ in range(50):
            error = self._solve(u, accuracy)
            missed = 0.0 if self.whole else self._enlarge(max(accuracy, error))
            if not missed:
                break
        z = self.rows.transpose @ self.y
        return Step(self.x, z, float(self.rows.b.dot(self.y)), max(error, missed))

    def _solve(self, u: Array, accuracy: float) -> float:
        if self.sweeping:
            from mpidyk.functions.kernels import sweep_rows

            self.x = u - (self.rows.transpose @ self.y) / self.weight
            accuracy = max(accuracy, 16 * EPS * largest(u))
            error = sweep_rows(
                self.rows, self.squares, self.weight, self.x, self.y, accuracy, _SWEEPS
            )
            if error <= accuracy or not self._can_factorise():
                return error + 1e-300
            self.sweeping = False
        self.newton = self.newton or Lagrangian(self.rows, self.weight)
        self.x, self.y, self.penalty, error = self.newton.solve(
            u, self.x, self.y, self.penalty, accuracy
        )
        return error

    def _can_factorise(self) -> bool:
        """Whether the envelope of the normal equations, an upper bound on fill, is modest."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if min(self.rows.matrix.shape) <= 3000:
            return True
        binding = self.rows.matrix[np.flatnonzero(self.y)]
        graph = sparse.block_array([[None, binding.T], [binding, None]], format="csr")
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        rows, columns = graph.nonzero()
        widths = np.zeros(place.size)
        np.maximum.at(widths, rows, place[rows] - place[columns])
        return float(np.minimum(widths, np.quantile(widths, 0.99)).dot(widths)) <= 1e10

    def _enlarge(self, accuracy: float) -> float:
        """Add rows violated by more than `accuracy`, if any. Returns the worst such violation."""
        found, excess = self.screen.violated(self.x)
        new = ~np.isin(found, self.working, assume_unique=True, kind="table")
        found, excess = found[new], excess[new]
        worst = largest(excess)
        if worst <= accuracy:
            return 0.0
        room = max(4 * self.size, 200)
        if found.size > room:
            found = found[np.argpartition(-excess, room)[:room]]
        kept = np.ones(self.y.size, bool)
        if self.y.size > 2 * np.count_nonzero(self.y) + room // 2:
            slack = self.rows.b - self.rows.matrix @ self.x
            kept = (self.y != 0) | (self.rows.low < 0) | (slack < worst)
        working = np.concatenate([self.working[kept], found])
        order = np.argsort(working)
        self.working = working[order]
        self.y = np.concatenate([self.y[kept], np.zeros(found.size)])[order]
        self._gather()
        return worst

    def _gather(self) -> None:
        rows = self.polyhedron.rows.take(self.working)
        matrix = rows.matrix if self.polyhedron.sweeps else compact(rows.matrix)
        self.rows = Rows(matrix, rows.b, rows.low, rows.high)
        self.squares = self.rows.squares(self.weight)
        self.newton: Lagrangian | None = None

    def measure(self, x: Array) -> tuple[float, float]:
        """The violation is the distance to the furthest row's halfspace."""
        return 0.0, max(largest(self.screen.violated(x)[1]), self.polyhedron.contradiction)

    def curvature(self, spread: Array) -> Matrix | None:
        return self.rows.curvature(self.x, self.y, spread)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._gather()
