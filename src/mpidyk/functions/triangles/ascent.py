"""Accelerated projected gradient ascent on the multipliers of the kept triangles.

All rows step at once from the same x, each by a length that allows for the others on its sides. So
the iterates do not depend on how the triangles are shared out, and ranks swap only the forces on
pairs that several of them touch. Hildreth's sweeps do no better a visit, and cannot be shared.
"""

import numpy as np

from mpidyk.arrays import EPS, Array, Indices, largest
from mpidyk.functions.interruption import interrupted
from mpidyk.functions.triangles import passes
from mpidyk.functions.triangles.scan import sides_of

_BATCH = 8
"""Iterations between decisions, which ranks take together."""
_FEWEST, _MOST = 24, 512
"""Iterations between scans. A scan costs about as much as a hundred."""
_DAMPING = 16
"""The momentum is age / (age + this). With Nesterov's 3, the error rings for longer."""
_LEAD = 0.15
"""The gradient is taken this share of the last move ahead. With Nesterov's 1, a stable step is half
as long; with the heavy ball's 0, nothing damps the stiff rows."""
_CAUTION = 0.9
"""A step has this share of the longest length that is stable while the same rows bind."""
_PROGRESS = 0.2
"""Between scans, the error of the kept triangles falls to this share of the worst violation."""
_SPARE, _LEAST_SPARE = 0.15, 1000
"""So many of the nearest slack triangles are kept, as a share of those in use and beyond. Near the
answer many go in and out of use, and each that a scan must find again sets the ascent back."""
_RANK = 2.0**32
"""A rank adds this to the count of triangles on each pair that it touches."""


class Kept:
    """One node's triangles, their multipliers y, and the point past those where it steps from."""

    def __init__(self, order: int, keys: Indices | None = None, y: Array | None = None) -> None:
        self.order, self.keys = order, np.empty(0, np.int64) if keys is None else keys
        self.y = np.zeros(self.keys.size) if y is None else y
        self.ahead = self.y.copy()

    def renew(self, found: Indices, x: Array) -> None:
        """Add these, and forget most of those that have no multiplier."""
        excess = passes.gather(sides_of(self.keys, self.order), x, -1.0)
        idle = excess[self.y == 0]
        rest = idle.size - _LEAST_SPARE - int(_SPARE * (excess.size - idle.size))
        near = excess > (np.partition(idle, rest)[rest] if rest > 0 else -np.inf)
        self.keys, self.y, self.ahead = passes.merge(
            self.keys, self.y, self.ahead, near, np.sort(found)
        )

    def forces(self, sign: float = -1.0) -> Array:
        """On each pair; with the sign 1, the sum of their sizes."""
        forces = np.zeros(self.order * (self.order - 1) // 2)
        passes.scatter(sides_of(self.keys, self.order), self.y, sign, forces)
        return forces


class Team:
    """Those who share a projection. This one is alone."""

    is_alone = True

    def total(self, values: Array) -> None:
        """In place."""

    def reduce(self, sums: Array, maxima: Array) -> tuple[Array, Array]:
        return sums, maxima


class Ascent:
    """Towards the nonnegative lengths nearest to `centre`, under the weights 1 / `give`.

    It works on the pairs that its triangles touch, with those that other ranks touch too in front.
    """

    def __init__(self, nodes: list[Kept], centre: Array, give: Array, team: Team) -> None:
        self.nodes, self.team = nodes, team
        self.sides = [sides_of(node.keys, node.order) for node in nodes]
        degrees = np.zeros(centre.size)
        for sides in self.sides:
            passes.scatter(sides, np.ones(len(sides)), 1.0, degrees)
        shared = np.empty(0, np.int64)
        if not team.is_alone:
            degrees += _RANK * (degrees > 0)
            team.total(degrees)
            shared = np.flatnonzero(degrees > 2 * _RANK)
            degrees -= _RANK * np.floor(degrees / _RANK)
        numbers, used, count = np.full(centre.size, -1), np.empty(centre.size, int), shared.size
        numbers[shared], used[:count] = np.arange(count), shared
        for sides in self.sides:
            count = passes.renumber(sides, numbers, used, count)
        used = used[:count]
        self.centre, self.give = centre[used], give[used]
        self.pairs, self.shared = np.zeros((used.size, 2)), np.empty(shared.size)
        crowding, forces, self.steps = degrees[used] * self.give, np.zeros(used.size), []
        for node, sides in zip(nodes, self.sides, strict=True):
            passes.scatter(sides, node.ahead, -1.0, forces)
            self.steps.append(1 / passes.gather(sides, crowding, 1.0))
        self.pairs[:, 1] = forces
        self._move_x()

    def run(self, age: int, worst: float) -> tuple[int, float, float]:
        """Until a scan is due; the last found the violation `worst`. Returns the momentum's new
        age, the error, and the error that rounding would explain."""
        terms = (node.y / steps for node, steps in zip(self.nodes, self.steps, strict=True))
        rounding = 8 * EPS * (largest(self.centre) + max(map(largest, terms)))
        for done in range(_BATCH, _MOST + 1, _BATCH):
            for left in reversed(range(_BATCH)):
                age += 1
                gain, error = self._iterate(age / (age + _DAMPING), judge=not left)
            maxima = np.array([error, rounding, interrupted()])
            (gain,), (error, rounding, hurry) = self.team.reduce(np.array([gain]), maxima)
            if gain < 0:
                age = 0
            if hurry or not error > rounding or (error <= _PROGRESS * worst and done >= _FEWEST):
                break
        return age, float(error), float(rounding)

    def _iterate(self, momentum: float, judge: bool) -> tuple[float, float]:
        gain = error = 0.0
        pace = _CAUTION * 2 * (1 + momentum) / (1 + 2 * _LEAD), momentum, _LEAD
        for node, sides, steps in zip(self.nodes, self.sides, self.steps, strict=True):
            own = passes.step_multipliers(sides, steps, node.y, node.ahead, pace, self.pairs, judge)
            gain, error = gain + own[0], max(error, own[1])
        self._move_x()
        return gain, error

    def _move_x(self) -> None:
        if self.shared.size:
            passes.copy_forces(self.pairs, self.shared)
            self.team.total(self.shared)
        passes.yield_to_forces(self.pairs, self.shared, self.centre, self.give)
