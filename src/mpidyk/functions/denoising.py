"""Compiled loops for total variation."""

import numpy as np

from mpidyk.arrays import Array, Indices
from mpidyk.compiled import compiled

_REREADINGS = np.uint64(12)
"""A scan that reads each entry more often than this is slower than dynamic programming."""
_AT_ONCE = np.uint64(8)
_TILE = 8
"""Columns that are gathered together: one cache line."""


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def denoise_lines(u: Array, weight: Array, x: Array) -> None:
    """For each row, the minimiser of sum |x[k+1] - x[k]| + sum weight/2 (x - u)^2.

    Dynamic programming: the derivative of the best cost so far, as a function of the newest
    entry, is increasing and piecewise linear. Clipping it to [-1, 1] passes it to the next entry.
    Its kinks are kept in a two-ended queue, each with its change of slope.
    """
    size = u.shape[1]
    places, turns = np.empty(2 * size + 1), np.empty(2 * size + 1)
    lows, highs = np.empty(size), np.empty(size)
    for line in range(u.shape[0]):
        first, end = size, size
        for k in range(size):
            w, centre = weight[line, k], u[line, k]
            tail = 1.0 if k else 0.0
            goal = -1.0 if k < size - 1 else 0.0
            slope, at, height = w, centre, -tail
            while first < end and height + slope * (places[first] - at) < goal:
                height += slope * (places[first] - at)
                at = places[first]
                slope = max(slope + turns[first], w)
                first += 1
            lows[k] = at + (goal - height) / slope
            first -= 1
            places[first], turns[first] = lows[k], slope
            slope, at, height = w, centre, tail
            while first + 1 < end and height + slope * (places[end - 1] - at) > 1.0:
                end -= 1
                height += slope * (places[end] - at)
                at = places[end]
                slope = max(slope - turns[end], w)
            highs[k] = at + (1.0 - height) / slope
            places[end], turns[end] = highs[k], -slope
            end += 1
        x[line, size - 1] = lows[size - 1]
        for k in range(size - 2, -1, -1):
            x[line, k] = min(max(x[line, k + 1], lows[k]), highs[k])


@compiled("b1(f8[::1], f8[::1], f8[::1])", error_model="numpy")
def _scan_line(u: Array, weight: Array, x: Array) -> bool:
    """As `denoise_lines`, and several times as fast on noisy data, by the taut string. A run of
    equal entries grows while some value keeps all its forces within [-1, 1]; then it ends where the
    bound that is in the way was set. What lies beyond is read again, which on a smooth slope could
    take quadratic time: then this gives up."""
    one, size = np.uint64(1), np.uint64(u.size)
    start, force, visits = np.uint64(0), 0.0, np.uint64(0)
    while start < size:
        origin, total, mass = u[start], force, 0.0
        low, high, low_end, high_end, k = -np.inf, np.inf, start, start, start
        while True:
            mass += weight[k]
            total += weight[k] * (u[k] - origin)
            k += one
            slack, inverse = 1.0 if k < size else 0.0, 1.0 / mass
            least, most = (total - slack) * inverse, (total + slack) * inverse
            if most < low or least > high or k == size:
                break
            low_end, high_end = k if least >= low else low_end, k if most <= high else high_end
            low, high = max(low, least), min(high, most)
        visits += k - start
        if visits > _REREADINGS * size:
            return False
        falls, rises = most < low, least > high
        end = low_end if falls else high_end if rises else size
        value, force = origin + (low if falls else high if rises else least), 1.0 if falls else -1.0
        # Entries beyond the end are written again later; a fixed count spares a branch.
        if start + _AT_ONCE <= size:
            for offset in range(_AT_ONCE):
                x[start + offset] = value
            start = min(start + _AT_ONCE, end)
        while start < end:
            x[start] = value
            start += one
    return True


@compiled("void(f8[:, ::1], i8, f8[:, ::1])")
def _gather(grid: Array, first: int, lines: Array) -> None:
    """Some columns, from `first` on, as rows. A lone one is several times as fast by itself."""
    if len(lines) == 1:
        for k in range(len(grid)):
            lines[0, k] = grid[k, first]
        return
    for k in range(len(grid)):
        for j in range(len(lines)):
            lines[j, k] = grid[k, np.uint64(first + j)]


@compiled("void(f8[:, ::1], i8, f8[:, ::1])")
def _scatter(lines: Array, first: int, grid: Array) -> None:
    if len(lines) == 1:
        for k in range(len(grid)):
            grid[k, first] = lines[0, k]
        return
    for k in range(len(grid)):
        for j in range(len(lines)):
            grid[k, np.uint64(first + j)] = lines[j, k]


@compiled("void(f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], b1)")
def denoise_axis(u: Array, weight: Array, x: Array, scan: bool) -> None:
    """As `denoise_lines`, along the middle axis; x may be u. `weight` may have one line for all."""
    count, size, width = u.shape
    shape = min(width, _TILE), size
    lines, weights, found = np.empty(shape), np.empty(shape), np.empty(shape)
    is_shared = weight.size == size
    for k in range(size if is_shared else 0):
        for j in range(shape[0]):
            weights[j, k] = weight[0, k, 0]
    for slab in range(count):
        for first in range(0, width, _TILE):
            tile = min(_TILE, width - first)
            _gather(u[slab], first, lines[:tile])
            if not is_shared:
                _gather(weight[slab], first, weights[:tile])
            for j in range(tile):
                if not (scan and _scan_line(lines[j], weights[j], found[j])):
                    denoise_lines(lines[j : j + 1], weights[j : j + 1], found[j : j + 1])
            _scatter(found[:tile], first, x[slab])


@compiled("f8[::1](f8[::1], f8[::1], f8[:, ::1], i8[::1])")
def pulled(u: Array, give: Array, forces: Array, strides: Indices) -> Array:
    """Each force, along its axis, draws its point and the next towards each other."""
    x = np.zeros(u.size)
    for axis in range(strides.size):
        force, later = forces[axis], x[strides[axis] :]
        for k in range(x.size):
            x[k] += force[k]
        for k in range(later.size):
            later[k] -= force[k]
    for k in range(x.size):
        x[k] = u[k] + give[k] * x[k]
    return x


@compiled("f8[:, ::1](f8[::1], f8[:, ::1], b1[:, ::1], i8[::1], f8)", error_model="numpy")
def ascended(x: Array, forces: Array, counts: Array, strides: Indices, most: float) -> Array:
    """A gradient step on the forces, after which each point's are cut to the length `most`. They
    are 0 where a difference does not count."""
    new, squares, step = np.zeros(forces.shape), np.zeros(x.size), 0.25 / strides.size
    for axis in range(strides.size):
        force, own, kept, later = forces[axis], new[axis], counts[axis], x[strides[axis] :]
        for k in range(later.size):
            own[k] = (force[k] + step * (later[k] - x[k])) * kept[k]
            squares[k] += own[k] * own[k]
    for k in range(x.size):
        squares[k] = most / max(np.sqrt(squares[k]), most)
    for axis in range(strides.size):
        own = new[axis]
        for k in range(x.size):
            own[k] *= squares[k]
    return new
