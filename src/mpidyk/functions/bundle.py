"""The oracle step with several cuts.

Coordinates are scaled by the root of the weight, so that the step is a plain prox. The slopes are
kept in an orthonormal basis of their span (a square root of their Gram matrix): a step costs a few
passes over that basis, and its small QP does not depend on the number of variables.
"""

import numpy as np

from mpidyk.arrays import EPS, Array, Matrix, State, Weight, largest, norm
from mpidyk.functions.base import EmptySetError, Function, Step, kink_width
from mpidyk.functions.multipliers import UnboundedError, improve
from mpidyk.functions.oracle import Cut, OracleStepper


class Span:
    """An orthonormal basis that grows; the identity where the space itself is small."""

    def __init__(self, size: int, capacity: int) -> None:
        self.whole = size <= capacity
        self.width = size if self.whole else capacity
        self.store = np.empty((0 if self.whole else capacity, size))
        self.used = 0

    def coordinates(self, vector: Array) -> Array:
        if self.whole:
            return vector
        result = np.zeros(self.width)
        result[: self.used] = self.store[: self.used] @ vector
        return result

    def vector(self, coordinates: Array) -> Array:
        return (
            coordinates if self.whole else coordinates[..., : self.used] @ self.store[: self.used]
        )

    def include(self, vector: Array) -> Array:
        """Grow to hold this vector, by Gram-Schmidt run twice, and return its coordinates."""
        result = self.coordinates(vector)
        if self.whole:
            return result
        rest = vector - self.vector(result)
        if norm(rest) > 16 * EPS * norm(vector):
            again = self.coordinates(rest)
            result += again
            rest -= self.vector(again)
            if (length := norm(rest)) > 16 * EPS * norm(vector):
                np.divide(rest, length, out=self.store[self.used])
                result[self.used] = length
                self.used += 1
        return result

    def make_room(self, points: Array) -> Array:
        """If full, shrink to the span of these points. Returns their new coordinates."""
        if self.used < self.width:
            return points
        rotation, triangle = np.linalg.qr(points.T)
        self.used = len(points)
        self.store[: self.used] = rotation.T @ self.store
        result = np.zeros_like(points)
        result[:, : self.used] = triangle.T
        return result


class Bundle(OracleStepper):
    """Keeps up to `limit` cuts, and calls the oracle up to `calls_per_step` times a step.

    Cut j is points[j].x + offsets[j]; it has the multiplier shares[j], the value values[j] at the
    present x, and was last in use idle[j] cuts ago. A level set's cuts have unit slopes.
    """

    remembers = (
        *OracleStepper.remembers,
        *("points", "offsets", "shares", "values", "idle", "centre", "x", "noise"),
    )

    def __init__(
        self,
        function: Function,
        weight: Weight,
        level: float | None,
        tolerance: float,
        *,
        size: int,
        limit: int,
        calls_per_step: int,
    ) -> None:
        super().__init__(function, level, tolerance)
        self.root, self.limit, self.calls_per_step = np.sqrt(weight), limit, calls_per_step
        self.span = Span(size, limit + 2 + max(limit // 2, 8))
        self.points = np.empty((0, self.span.width))
        self.offsets, self.shares, self.values, self.idle = (np.empty(0) for _ in range(4))
        self.centre, self.x, self.noise = np.zeros(size), np.zeros(size), 0.0

    def step(self, u: Array, accuracy: float) -> Step:
        self._recentre(u * self.root)
        moved = 0.0
        for _ in range(self.calls_per_step):
            if not self._add(self.cut(self.x / self.root)):
                moved = 0.0
                break
            moved = self._settle()
            self._trim()
            if moved <= accuracy:
                break
        return self._result(moved if self.calls_per_step > 1 else 0.0)

    def probe(self, u: Array) -> Step:
        self._recentre(u * self.root)
        return self._result(0.0)

    def _result(self, residual: float) -> Step:
        z = (self.centre - self.x) * self.root
        return Step(self.x / self.root, z, -float(self.shares.dot(self.offsets)), residual)

    def _recentre(self, centre: Array) -> None:
        """Solve with the present cuts at a new centre."""
        shift = centre - self.centre
        # Short moves are tracked in increments, so that x is a smooth function of the centre down
        # to rounding. After a long one, increments would carry its rounding along for ever.
        if norm(shift) > 1e-5 * norm(self.x):
            self.x = centre - self.span.vector(self.shares @ self.points)
            self.values = self.points @ self.span.coordinates(self.x) + self.offsets
        else:
            self.x = self.x + shift
            self.values = self.values + self.points @ self.span.coordinates(shift)
        self.centre = centre
        if self.shares.size:
            self._settle()

    def _add(self, cut: Cut) -> bool:
        """Add a cut taken at the present x, unless it says nothing new."""
        first = not self.is_set and not self.shares.size
        model = 0.0 if self.is_set or first else float(self.values.max())
        if not first and cut.value - model <= 2 * cut.noise:
            if not self.is_set:
                self.check(model - cut.value, cut.noise + EPS * largest(self.offsets))
            return False
        self.points = self.span.make_room(self.points)
        point = self.span.include(cut.slope / self.root)
        unit = 1.0 / norm(point) if self.is_set else 1.0
        self.points = np.vstack([self.points, point * unit])
        self.offsets = np.append(self.offsets, cut.offset * unit)
        self.values = np.append(self.values, cut.value * unit)
        self.shares = np.append(self.shares, float(first))
        self.idle = np.append(self.idle + 1, 0.0)
        self.noise = cut.noise * unit
        if first:
            self.x = self.x - cut.slope / self.root
            self.values -= point.dot(point)
        return True

    def _settle(self) -> float:
        """Make the multipliers optimal. Returns how far x moved."""
        doubt = self.blur * float(np.max(self.root)) if self.is_set else None
        try:
            fall = improve(self.points, self.shares, self.values, self.noise / 8, doubt)
        except UnboundedError as proof:
            normal = self.span.vector(proof.ray @ self.points) * self.root
            raise EmptySetError(normal, -float(proof.ray.dot(self.offsets))) from None
        self.idle[self.shares > 0] = 0.0
        move = self.span.vector(fall)
        self.x = self.x - move
        return largest(move / self.root)

    def _trim(self) -> None:
        """Over the limit, drop the cut that has been slack longest, or merge the two oldest."""
        if self.shares.size <= self.limit:
            return
        slack = np.flatnonzero(self.shares == 0)
        victim = slack[self.idle[slack].argmax()] if slack.size else 0
        if not slack.size:
            mixture = self.shares[:2] / self.shares[:2].sum()
            for table in (self.points, self.offsets, self.values):
                table[1] = mixture @ table[:2]
            self.shares[1] += self.shares[0]
        kept = np.arange(self.shares.size) != victim
        for name in ("points", "offsets", "shares", "values", "idle"):
            setattr(self, name, getattr(self, name)[kept])

    def curvature(self, spread: Array) -> Matrix | None:
        used = self.shares > 0
        slopes, shares = self.span.vector(self.points[used]) * self.root, self.shares[used]
        if not self.is_set:
            slopes = slopes - shares @ slopes
        lengths = np.linalg.norm(slopes, axis=1) * kink_width(spread, self.x / self.root)
        return (slopes.T * np.divide(shares, lengths, 0 * shares, where=lengths > 0)) @ slopes

    def state(self) -> State:
        return {**super().state(), "basis": self.span.store[: self.span.used].copy()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.span.used = len(state["basis"])
        self.span.store[: self.span.used] = state["basis"]
