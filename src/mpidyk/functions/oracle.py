"""What both cut models share: calling the oracle, and checking what it says."""

from math import isfinite
from typing import NamedTuple

import numpy as np

from mpidyk.arrays import EPS, Array, norm
from mpidyk.functions.base import EmptySetError, Function, NodeError, Stepper


class Cut(NamedTuple):
    """The minorant slope.x + offset, which equals `value` where it was taken."""

    slope: Array
    offset: float
    value: float
    length: float
    noise: float
    """The rounding error to expect in `value`."""


class OracleStepper(Stepper):
    """Steps on f, or with `level` on the set {f <= level}, from values and subgradients alone."""

    remembers: tuple[str, ...] = ("magnitude", "last_x", "last_slope", "last_value")

    def __init__(self, function: Function, level: float | None, tolerance: float) -> None:
        self.function, self.is_set, self.level = function, level is not None, level or 0.0
        self.leniency = min(max(tolerance, 1e-9), 1e-4) / EPS
        self.calls = 0
        self.magnitude = self.last_value = 0.0
        self.last_x = self.last_slope = np.empty(0)

    def oracle_calls(self) -> int:
        return self.calls

    def cut(self, x: Array) -> Cut:
        self.calls += 1
        value, slope = self.function.oracle(x)
        length, along = norm(slope), float(slope.dot(x))
        if not isfinite(value + length):
            raise NodeError("the oracle returned a value or subgradient that is not finite")
        noise = EPS * (abs(value) + max(abs(along), length * norm(x) / x.size**0.5))
        value -= self.level
        cut = Cut(slope, value - along, value, length, noise + EPS * abs(self.level))
        if not self.function.trusted:
            self._compare_with_last(x, cut)
        if self.is_set and length == 0 and value > 0:
            raise EmptySetError(slope, -value)
        return cut

    def measure(self, x: Array) -> tuple[float, float]:
        return self.reading(self.cut(x))

    def reading(self, cut: Cut) -> tuple[float, float]:
        """A level set's violation is the distance to the cut."""
        if self.is_set:
            return 0.0, cut.value / cut.length if cut.value > 0 else 0.0
        return cut.value, 0.0

    def check(self, overshoot: float, noise: float) -> None:
        """Fail if a cut lies above the function by more than rounding explains."""
        if not self.function.trusted and overshoot > self.leniency * noise + 1e3 * self.magnitude:
            raise NodeError(
                f"the oracle contradicts its own cuts: one lies {overshoot:.3g} above a value that "
                "it returned. The function is not convex, or the subgradient is wrong"
            )

    def _compare_with_last(self, x: Array, cut: Cut) -> None:
        self.magnitude = max(self.magnitude, cut.noise)
        if self.last_x.size:
            move, rise = x - self.last_x, cut.value - self.last_value
            ahead, behind = float(self.last_slope.dot(move)), float(cut.slope.dot(move))
            noise = cut.noise + EPS * (abs(ahead) + abs(behind) + abs(self.last_value))
            self.check(max(ahead - rise, rise - behind), noise)
        self.last_x, self.last_slope, self.last_value = x.copy(), cut.slope, cut.value
