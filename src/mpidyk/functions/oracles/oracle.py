"""What both cut models share: calling the oracle, and checking what it says."""

from math import isfinite, sqrt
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

    remembers: tuple[str, ...] = (
        *("blur", "magnitude", "steepest", "excused"),
        *("last_x", "last_slope", "last_value"),
    )

    def __init__(self, function: Function, level: float | None, tolerance: float) -> None:
        self.function, self.is_set, self.level = function, level is not None, level or 0.0
        self.leniency = min(max(tolerance, 1e-9), 1e-4) / EPS
        self.calls = 0
        self.magnitude = self.steepest = self.excused = self.last_value = 0.0
        self.blur = 0.0
        """Cuts of a level set that miss each other by less than this distance prove nothing."""
        self.last_x = self.last_slope = np.empty(0)

    def oracle_calls(self) -> int:
        return self.calls

    def cut(self, x: Array) -> Cut:
        self.calls += 1
        value, slope = self.function.oracle(x)
        length, along = sqrt(slope.dot(slope)), float(slope.dot(x))
        if not isfinite(value + length):
            raise NodeError("the oracle returned a value or subgradient that is not finite")
        noise = EPS * (abs(value) + max(abs(along), length * sqrt(x.dot(x) / x.size)))
        value -= self.level
        noise += EPS * abs(self.level)
        cut = Cut(slope, value - along, value, length, noise)
        if not self.function.trusted:
            self._compare_with_last(x, cut)
        if self.is_set and value > 0:
            doubt = 1e5 * noise + 100 * self.excused
            if length > 0:
                self.blur = max(self.blur, doubt / length)
            elif value > doubt:
                raise EmptySetError(slope, -value)
            else:
                return Cut(slope, 0.0, 0.0, 0.0, noise)
        return cut

    def measure(self, x: Array) -> tuple[float, float]:
        """A level set's violation is the distance to a cut."""
        if self.function.trusted and not self.is_set:
            self.calls += 1
            return self.function.value(x), 0.0
        cut = self.cut(x)
        if self.is_set:
            return 0.0, cut.value / cut.length if cut.value > 0 else 0.0
        return cut.value, 0.0

    def check(self, overshoot: float, noise: float) -> None:
        """Fail if a cut lies above the last value by more than the oracle's errors explain."""
        allowed = self.leniency * noise + 1e3 * self.magnitude + 3 * self.excused
        if self.function.trusted or overshoot <= allowed:
            return
        gross = overshoot > max(1e-3 * self.magnitude / EPS, 1e-12)
        # Earlier cuts carry the errors of larger values than the last.
        if gross or overshoot * noise > 30 * self._roughness(overshoot) * max(
            self.magnitude, noise
        ):
            raise NodeError(
                f"the oracle contradicts its own cuts: one lies {overshoot:.3g} above a value that "
                "it returned. The function is not convex, or the subgradient is wrong"
            )
        self.excused = overshoot

    def _roughness(self, rise: float) -> float:
        """The scatter of values about a line, on a walk too short to change them by over `rise`.

        Single precision and cancelling terms show here, and nowhere in a single answer.
        """
        direction = self.last_slope if self.last_slope.any() else np.ones_like(self.last_x)
        walk = direction * (rise / (norm(direction) * (self.steepest or 1.0)))
        places = np.sqrt(np.linspace(0, 1, 11))
        values = np.array([self.function.value(self.last_x + place * walk) for place in places])
        self.calls += places.size
        rates = np.diff(values) / np.diff(places)
        return float(np.median(np.abs(np.diff(rates)))) / places.size if rates.all() else rise

    def _compare_with_last(self, x: Array, cut: Cut) -> None:
        self.magnitude = max(self.magnitude, cut.noise)
        self.steepest = max(self.steepest, cut.length)
        last_x, last_slope, last_value = self.last_x, self.last_slope, self.last_value
        self.last_x, self.last_slope, self.last_value = x.copy(), cut.slope, cut.value
        if last_x.size:
            move, rise = x - last_x, cut.value - last_value
            ahead, behind = float(last_slope.dot(move)), float(cut.slope.dot(move))
            noise = cut.noise + EPS * (abs(ahead) + abs(behind) + abs(last_value))
            self.check(max(ahead - rise, rise - behind), noise)
