"""A line search on the slope of a convex function, which stays accurate long after differences of
values have drowned in rounding."""

from collections.abc import Callable
from math import inf, isfinite

_TRIALS = 25
_LONGEST = 100.0


def level_length(slope: Callable[[float], float], fall: float) -> float:
    """A length at which the slope is about level, given that it starts at -fall. It is the last
    that `slope` was asked for."""
    low, low_slope, high, high_slope, length, side = 0.0, -fall, inf, 0.0, 1.0, 0
    for trial in range(_TRIALS):
        found = slope(length)
        is_level = -fall * (0.5 if high == inf else 0.1) <= found <= 0.1 * fall
        is_short_enough = found < 0 and length > min(0.999 * high, _LONGEST)
        if is_level or is_short_enough or trial == _TRIALS - 1:
            break
        # False position, which halves the slope at an end that keeps its place.
        if found < 0:
            low, low_slope, high_slope, side = length, found, high_slope / (1 + (side < 0)), -1
        else:
            high, high_slope = length, found if isfinite(found) else 1e3 * fall
            low_slope, side = low_slope / (1 + (side > 0)), 1
        if high == inf:
            length *= min(fall / max(fall + found, 1e-300), 4.0)
        else:
            share = low_slope / (low_slope - high_slope)
            length = low + (high - low) * min(max(share, 0.1 if trial else 0.01), 0.9)
    return length
