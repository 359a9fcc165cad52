"""The observed rate of convergence of one column of a trace."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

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
STRICT_MISFIT_RATIO = 0.2
"""The same for laws that a mere bend imitates: linear over under a decade, and steep powers."""
MIN_FALL = 0.01
EXPONENTS = (0.1, 8.0)
"""A smaller exponent is a plateau being approached; a larger one is not told from linear."""
SHIFTS = np.arange(-25, 51) / 50
"""The shifts of a power law that are tried, as shares of the first fitted cycle."""
SHIFT_GAIN = 3.0
"""How many times better a shifted law must fit, so that noise does not pass for a shift."""


@dataclass(frozen=True)
class Rate:
    """A law fitted to the cycles k from `first_cycle` to `last_cycle`.

    `linear` is constant * factor**k; `power` is constant / (k + shift)**exponent. Fields that
    the kind does not have are None.
    """

    kind: Literal["linear", "power", "unclear"]
    factor: float | None = None
    exponent: float | None = None
    shift: float | None = None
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
    cycles: Array
    levels: Array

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
    cycles, levels = _despiked(k[rows]), _binned(_despiked(logs[rows]))
    linear, power = _fit_line(_binned(cycles), levels), _fit_line(_binned(np.log(cycles)), levels)
    return _Window(int(k[rows].min()), int(k[rows].max()), linear, power, cycles, levels)


def _despiked(values: Array) -> Array:
    """Medians of three neighbouring rows, which leave a monotone column as it is."""
    before, middle, after = values[:-2], values[1:-1], values[2:]
    return middle.clip(np.minimum(before, after), np.maximum(before, after))


def _binned(values: Array) -> Array:
    """Means of equally many rows, an even number, since iterates often zigzag."""
    width = 2 * max(1, values.size // (2 * BINS))
    return values[values.size % width :].reshape(-1, width).mean(axis=1)


def _fit_line(x: Array, y: Array) -> _Line:
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return _Line(1.0, 0.0, 0.0)
    dx, dy = x - x.mean(), y - y.mean()
    slope = float(dx @ dy / (dx @ dx))
    misfit = float(np.linalg.norm(dy - slope * dx) / np.linalg.norm(dy))
    return _Line(misfit, slope, float(y.mean() - slope * x.mean()))


def _verdict(window: _Window) -> Rate:
    first, last, linear = window.first_cycle, window.last_cycle, window.linear
    best, other = sorted((linear, window.power))
    fall = -linear.slope * (last - first)
    is_easy_to_imitate = fall < math.log(10) if best is linear else best.slope < -4
    ratio = STRICT_MISFIT_RATIO if is_easy_to_imitate else MAX_MISFIT_RATIO
    if best.misfit > min(MAX_MISFIT, ratio * other.misfit) or fall < MIN_FALL:
        return Rate("unclear")
    span: dict[str, Any] = {"first_cycle": first, "last_cycle": last}
    if best is linear:
        return Rate("linear", factor=math.exp(linear.slope), constant=_constant(linear), **span)
    power, shift = _shifted_power(window)
    if not EXPONENTS[0] <= -power.slope <= EXPONENTS[1]:
        return Rate("unclear")
    return Rate("power", exponent=-power.slope, shift=shift, constant=_constant(power), **span)


def _shifted_power(window: _Window) -> tuple[_Line, float]:
    """A fast start is worth some cycles' lead, which would bias the exponent if left out."""
    shifts = SHIFTS * window.first_cycle
    lines = [_fit_line(_binned(np.log(window.cycles + shift)), window.levels) for shift in shifts]
    best = lines.index(min(lines))
    # At either end of the range no shift explains the bend.
    if 0 < best < len(lines) - 1 and SHIFT_GAIN * lines[best].misfit < window.power.misfit:
        return lines[best], float(shifts[best])
    return window.power, 0.0


def _constant(line: _Line) -> float:
    """A law that sets in late, extended back to cycle 0, can exceed the largest float."""
    return math.exp(line.intercept) if line.intercept < 700 else math.inf
