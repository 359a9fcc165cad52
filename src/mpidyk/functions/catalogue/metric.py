"""The matrices of distances: symmetric, with a zero diagonal, and obeying every triangle."""

import numpy as np

from mpidyk.arrays import Array, Indices, State, Weight, largest
from mpidyk.functions.base import Function, Step, Stepper, interrupted
from mpidyk.functions.forms import Entries, Form
from mpidyk.functions.triangles.ascent import Ascent, Kept, Team
from mpidyk.functions.triangles.pairs import Pairs, balance
from mpidyk.functions.triangles.passes import square
from mpidyk.functions.triangles.scan import belong, scan

_WRITTEN_OUT = 40
"""Up to this many points, Newton's methods can afford all the rows."""
_QUOTA = 4
"""The most triangles that a scan adds for one pair. The first scan finds nearly every pair
violated, and adds one."""
_SCANS = 40
"""The most in one node step."""


class Metric(Function):
    """Part `number` of `count` has the triangles x_ij <= x_ik + x_kj with i < j and i of that
    remainder. Every part has the rest."""

    is_set = True
    step_kind = "triangles"

    def __init__(self, order: int, number: int = 0, count: int = 1) -> None:
        self.order, self.number, self.count = order, number, count
        self.firsts = np.arange(number, order, count)

    def stepper(self, weight: Weight) -> Stepper:
        return MetricStepper(self, weight)

    def mirror(self) -> tuple[int, ...]:
        return self.order, self.order

    def entries(self, size: int) -> Entries:
        return Entries(0.0, np.where(np.eye(self.order, dtype=bool), 0.0, np.inf).ravel())

    @property
    def has_form(self) -> bool:
        return self.order <= _WRITTEN_OUT

    def form(self, size: int, scale: float) -> Form:
        from scipy.sparse import eye_array, vstack

        from mpidyk.functions.catalogue.polyhedron import Polyhedron

        order, units = self.order, eye_array(size, format="csr")

        def side(i: Indices, j: Indices) -> Array:
            return units[np.minimum(i, j) * order + np.maximum(i, j)]

        i, j, k = np.indices((order,) * 3)
        is_own = (i % self.count == self.number) & (i < j)
        a, b, _ = np.nonzero(is_own & (k == 0))
        i, j, k = np.nonzero(is_own & (i != k) & (j != k))
        if not a.size:
            return Form()
        rows = vstack([side(a, b) - units[b * order + a], side(i, j) - side(i, k) - side(j, k)])
        lower = np.repeat([0.0, -np.inf], [a.size, i.size])
        return Form(rows=Polyhedron(rows, lower, np.zeros(lower.size)).rows)


class MetricStepper(Stepper):
    is_set = True

    def __init__(self, metric: Metric, weight: Weight) -> None:
        self.metric, self.weight, self.kept = metric, weight, Kept(metric.order)
        self._scanned = np.empty(0)
        self._excess = np.zeros((metric.firsts.size, metric.order))
        """By how much the pairs of `_scanned` exceed their shortest detours."""

    def step(self, u: Array, accuracy: float) -> Step:
        pairs, kept = Pairs(self.metric.order, self.weight, u), self.kept
        give, age, worst = 1 / pairs.weight, 0, np.inf
        kept.ahead = kept.y.copy()
        for _ in range(_SCANS):
            age, error, rounding = Ascent([kept], pairs.centre, give, Team()).run(age, worst)
            forces = kept.forces()
            lengths, floor_forces = balance(pairs.centre, give, forces)
            x = square(lengths, kept.order)
            worst = max(self.renew(x, lengths, rounding), error)
            # The error of x is some times that of its rows.
            if worst <= max(0.1 * accuracy, 2 * rounding) or interrupted():
                break
        return Step(x, pairs.force(forces + floor_forces), 0.0, worst + 1e-300)

    def renew(self, x: Array, lengths: Array, rounding: float) -> float:
        """Scan a symmetric x, whose pairs have these lengths. Returns the worst violation."""
        found = self._scan(x, rounding, _QUOTA if self.kept.keys.size else 1)
        self.kept.renew(found, lengths)
        return float(self._excess.max(initial=0.0))

    def _scan(self, x: Array, floor: float, quota: int) -> Indices:
        self._scanned, order = x, self.metric.order
        return scan(x.reshape(order, order), self.metric.firsts, floor, quota, self._excess)

    def measure(self, x: Array) -> tuple[float, float]:
        misfit = 0.0
        if not np.array_equal(x, self._scanned):
            even = self._even(x)
            misfit = largest(x - even)
            self._scan(even, np.inf, 0)
        return 0.0, max(misfit, float(self._excess.max(initial=0.0)))

    def excess(self, x: Array, violation: float, lengths: Array) -> float:
        """A triangle has the size of its long side."""
        self.measure(x)
        sizes = np.maximum(np.abs(x), lengths)
        own = sizes.reshape(self.metric.order, -1)[self.metric.firsts]
        return max(largest((x - self._scanned) / sizes), (self._excess / own).max(initial=0.0))

    def _even(self, x: Array) -> Array:
        """The nearest nonnegative symmetric matrix with a zero diagonal."""
        matrix = x.reshape(self.metric.order, -1)
        matrix = np.maximum((matrix + matrix.T) / 2, 0.0)
        np.fill_diagonal(matrix, 0.0)
        return matrix.ravel()

    def memory(self) -> Array:
        return np.concatenate([self.kept.keys, self.kept.y])

    def recall(self, memory: Array) -> None:
        if memory.size % 2 or not ((memory >= 0) & (memory < 2.0**63)).all():
            return
        metric, (names, y) = self.metric, memory.reshape(2, -1)
        keys, places = np.unique(names.astype(np.int64), return_index=True)
        is_own = belong(keys, metric.order, metric.number, metric.count)
        self.kept = Kept(metric.order, keys[is_own], y[places[is_own]])

    def state(self) -> State:
        return {name: getattr(self.kept, name).copy() for name in ("keys", "y", "ahead")}

    def restore(self, state: State) -> None:
        self.kept.keys = np.array(state["keys"], np.int64)
        self.kept.y, self.kept.ahead = np.array(state["y"]), np.array(state["ahead"])
