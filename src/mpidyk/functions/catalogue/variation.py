"""Total variation: the sum of absolute differences along every axis."""

import numpy as np

from mpidyk.arrays import EPS, Array, Weight, largest
from mpidyk.functions.base import Function, Step, Stepper
from mpidyk.functions.kernels import denoise_lines


class TotalVariation(Function):
    """The last `halo` slices of the first axis are the start of the next strip: only differences
    that reach them from this strip count, so strips that overlap add up to the whole."""

    def __init__(self, shape: tuple[int, ...], halo: int = 0) -> None:
        own = shape[0] - halo
        if own < 1:
            raise ValueError(f"`halo` must be less than the first axis's length, {shape[0]}")
        self.shape = shape
        self.spans = [(0, slice(own + 1))] + [(k, slice(own)) for k in range(1, len(shape))]

    def value(self, x: Array) -> float:
        grid = x.reshape(self.shape)
        return float(sum(np.abs(np.diff(grid[span], axis=k)).sum() for k, span in self.spans))

    def oracle(self, x: Array) -> tuple[float, Array]:
        grid, slope = x.reshape(self.shape), np.zeros(self.shape)
        for axis, span in self.spans:
            signs = np.sign(np.diff(grid[span], axis=axis))
            slope[span] -= np.diff(signs, axis=axis, prepend=0.0, append=0.0)
        return self.value(x), slope.ravel()

    def stepper(self, weight: Weight) -> Stepper:
        return _VariationStepper(self, weight)


class _VariationStepper(Stepper):
    """Exact along one axis; over several, dual ascent axis by axis, with momentum."""

    remembers = ("parts",)

    def __init__(self, function: TotalVariation, weight: Weight) -> None:
        self.function, shape = function, function.shape
        self.spans = [(k, span) for k, span in function.spans if shape[k] > 1] or function.spans[:1]
        self.weight = np.full(int(np.prod(shape)), weight).reshape(shape)
        self.line_weights = [_lines(self.weight[span], axis) for axis, span in self.spans]
        self.parts = np.zeros((len(self.spans) - 1, *shape))
        """z/w for each axis but the first, which is always solved afresh."""

    def step(self, u: Array, accuracy: float) -> Step:
        centre = u.reshape(self.function.shape)
        accuracy = max(accuracy, 16 * EPS * largest(u))
        parts, ahead, age, error = self.parts, self.parts, 0, 0.0
        for _ in range(int(np.clip(1e8 / u.size, 10, 1000))):
            x = self._along(0, centre - ahead.sum(axis=0))
            if not parts.size:
                break
            new = np.empty_like(parts)
            for k in range(len(parts)):
                start = x + ahead[k]
                x = self._along(k + 1, start)
                new[k] = start - x
            correction, advance = new - ahead, new - parts
            age = 0 if np.vdot(correction, advance) < 0 else age + 1
            parts, ahead = new, new + age / (age + 3) * advance
            error = largest(correction) * (age + 1)
            if error <= accuracy:
                break
        self.parts = parts
        return Step(x.ravel(), ((centre - x) * self.weight).ravel(), 0.0, error)

    def _along(self, which: int, centre: Array) -> Array:
        axis, span = self.spans[which]
        lines = _lines(centre[span], axis)
        denoised = np.empty_like(lines)
        denoise_lines(lines, self.line_weights[which], denoised)
        x = centre.copy()
        view = np.moveaxis(x[span], axis, -1)
        view[...] = denoised.reshape(view.shape)
        return x

    def measure(self, x: Array) -> tuple[float, float]:
        return self.function.value(x), 0.0


def _lines(grid: Array, axis: int) -> Array:
    lines = np.moveaxis(grid, axis, -1).reshape(-1, grid.shape[axis])
    return np.require(lines, requirements=["C", "W"])
