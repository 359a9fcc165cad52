"""The observed rate of convergence of one column of a trace."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpidyk.arrays import Array

WINDOW_STARTS = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""Where a fit may begin, as a share of the last cycle above the rounding floor."""
MIN_ROWS = 8
BINS = 48
ROUNDING_DEPTH = 1e-9
"""A column that ends this far below its peak may be resting on rounding error."""
FLOOR_MARGIN = 30.0
MAX_MISFIT = 0.25
"""The largest root-mean-square residual, as a share of the data's own spread."""
MAX_MISFIT_RATIO = 0.7
"""How much better than the other law the chosen one must fit."""
MIN_FALL = 0.01
EXPONENTS = (0.1, 8.0)
"""A smaller exponent is a plateau being approached; a larger one is not told from linear."""


@dataclass(frozen=True)
class Rate:
    """A law fitted to the cycles k from `first_cycle` to `last_cycle`.

    `linear` is constant * factor**k; `power` is constant / k**exponent. Fields that the kind
    does not have are None.
    """

    kind: Literal["linear", "power", "unclear"]
    factor: float | None = None
    exponent: float | None = None
    constant: float | None = None
    first_cycle: int | None = None
    last_cycle: int | None = None

    def __str__(self) -> str:
        if self.kind == "unclear":
            return self.kind
        return f"{describe_law(self)} (cycles {self.first_cycle} to {self.last_cycle})"


def describe_law(rate: Rate) -> str:
    if rate.factor is not None:
        # A factor near 1 needs enough digits to show how far below 1 it is.
        digits = 2 - math.floor(math.log10(max(1 - rate.factor, 1e-15)))
        return f"linear, factor {rate.factor:.{digits}g}"
    return "unclear" if rate.exponent is None else f"1/k^{rate.exponent:.2f}"


class _Line(NamedTuple):
    misfit: float
    slope: float
    intercept: float


class _Window(NamedTuple):
    first_cycle: int
    last_cycle: int
    linear: _Line
    power: _Line

    @property
    def misfit(self) -> float:
        return min(self.linear.misfit, self.power.misfit)


def fit_rate(cycles: ArrayLike, values: ArrayLike, *, floor: float = 0.0) -> Rate:
    """Tell whether abs(values) ends up falling linearly, as a power of the cycle, or neither.

    The start of the run, values that are not finite and the rounding floor are left out. The
    floor is found from the data; values up to `floor` are left out as well.
    """
    k, sizes = np.asarray(cycles, np.float64), np.asarray(values, np.float64)
    if k.ndim != 1 or k.shape != sizes.shape:
        raise ValueError(f"cycles {k.shape} and values {sizes.shape} must be columns of one length")
    rows = above_floor(sizes, floor) & np.isfinite(k) & (k > 0)
    k, logs = k[rows], np.log(np.abs(sizes[rows]))
    windows = [w for share in WINDOW_STARTS if (w := _fit_window(k, logs, share)) is not None]
    if not windows:
        return Rate("unclear")
    # Noise favours a long window and a slow start a short one. Exact ties go to the longest.
    return _verdict(min(windows, key=lambda window: max(window.misfit, 1e-6)))


def above_floor(values: Array, floor: float) -> np.ndarray:
    """Mark the rows that say something about convergence: finite, and not rounding error."""
    sizes = np.abs(values)
    usable = np.isfinite(sizes) & (sizes > 0)
    if not usable.any():
        return usable
    kept = sizes[usable]
    final = float(np.median(kept[-max(3, kept.size // 50) :]))
    if final <= ROUNDING_DEPTH * kept.max() and not _still_falls(kept, FLOOR_MARGIN * final):
        floor = max(floor, FLOOR_MARGIN * final)
    above = usable & (sizes > floor)
    # Noise on the floor has spikes. End where the rows above it stop being the majority.
    lead = np.cumsum(above.astype(np.int64) - (usable & ~above))
    above[int(lead.argmax()) + 1 :] = False
    return above


def _still_falls(sizes: Array, level: float) -> bool:
    """Whether the rows after `level` is reached fall to the end, by more than they jitter."""
    logs = np.log(sizes[int((sizes <= level).argmax()) :])
    if logs.size < 2 * MIN_ROWS:
        return False
    first, _, third, fourth = (float(np.median(part)) for part in np.array_split(logs, 4))
    jitter = float(np.median(np.abs(np.diff(logs[logs.size // 2 :]))))
    return third - fourth > max(jitter, (first - fourth) / 10)


def _fit_window(k: Array, logs: Array, share: float) -> _Window | None:
    rows = k >= share * k.max(initial=0.0)
    if np.count_nonzero(rows) < MIN_ROWS:
        return None
    k, logs = k[rows], logs[rows]
    centres, levels = _medians(k), _medians(logs)
    if np.ptp(centres) == 0 or np.ptp(levels) == 0:
        return _Window(int(k.min()), int(k.max()), _Line(1.0, 0.0, 0.0), _Line(1.0, 0.0, 0.0))
    linear, power = _fit_line(centres, levels), _fit_line(np.log(centres), levels)
    return _Window(int(k.min()), int(k.max()), linear, power)


def _medians(values: Array) -> Array:
    """Medians of neighbouring rows: spikes go, and a monotone column keeps its exact values."""
    width = max(3, values.size // BINS) | 1
    stride = 1 if width == 3 else width
    return np.median(np.lib.stride_tricks.sliding_window_view(values, width)[::stride], axis=1)


def _fit_line(x: Array, y: Array) -> _Line:
    dx, dy = x - x.mean(), y - y.mean()
    slope = float(dx @ dy / (dx @ dx))
    misfit = float(np.linalg.norm(dy - slope * dx) / np.linalg.norm(dy))
    return _Line(misfit, slope, float(y.mean() - slope * x.mean()))


def _verdict(window: _Window) -> Rate:
    first, last, linear, power = window
    best, other = sorted((linear, power))
    fall = -linear.slope * (last - first)
    if best.misfit > min(MAX_MISFIT, MAX_MISFIT_RATIO * other.misfit) or fall < MIN_FALL:
        return Rate("unclear")
    # A law that sets in late, extended back to cycle 0, can exceed the largest float.
    constant = math.exp(best.intercept) if best.intercept < 700 else math.inf
    if best is linear:
        return Rate("linear", math.exp(linear.slope), None, constant, first, last)
    if EXPONENTS[0] <= -power.slope <= EXPONENTS[1]:
        return Rate("power", None, -power.slope, constant, first, last)
    return Rate("unclear")
