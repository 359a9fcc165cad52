"""Compiled passes over kept triangles. `sides` has the long side of each, and then the others."""

import numpy as np
from numpy.typing import NDArray

from mpidyk.arrays import Array, Indices
from mpidyk.compiled import compiled

Places = NDArray[np.uint32]

_CHUNK = 128
"""Rows whose sides stay in the first-level cache, from being read until they are written."""


@compiled("UniTuple(f8, 2)(u4[:, ::1], f8[::1], f8[::1], f8[::1], UniTuple(f8, 3), f8[:, ::1], b1)")
def step_multipliers(
    sides: Places,
    steps: Array,
    y: Array,
    ahead: Array,
    pace: tuple[float, float, float],
    pairs: Array,
    judge: bool,
) -> tuple[float, float]:
    """A projected gradient step with momentum. `pace` is a factor on the steps, the momentum, and
    the share of the last move by which `ahead`, where the gradient is taken, is past y.

    `pairs` has x and gathers the forces beside it, in the same line of the cache. With `judge`,
    returns the gain of the step to first order, and the greatest error of a row with a multiplier.
    """
    stride, momentum, lead = pace
    gain, error, carry = 0.0, 0.0, momentum / lead
    excess, moves = np.empty(_CHUNK), np.empty(_CHUNK)
    for start in range(0, y.size, _CHUNK):
        first, count = np.uint64(start), np.uint64(min(_CHUNK, y.size - start))
        for k in range(count):
            r = first + k
            excess[k] = pairs[sides[r, 0], 0] - pairs[sides[r, 1], 0] - pairs[sides[r, 2], 0]
        for k in range(count):  # alone it is vectorised, and has no branch to mispredict
            r = first + k
            new = y[r] + carry * (ahead[r] - y[r]) + stride * steps[r] * excess[k]
            new = new if new > 0 else 0.0
            move = new - y[r]
            y[r], ahead[r], moves[k] = new, new + lead * move, move
        for k in range(count):
            r = first + k
            force = ahead[r]
            pairs[sides[r, 0], 1] += force
            pairs[sides[r, 1], 1] -= force
            pairs[sides[r, 2], 1] -= force
        if judge:
            for k in range(count):
                gain += excess[k] * moves[k]
                error = max(error, abs(excess[k]) * np.sign(y[first + k] + abs(moves[k])))
    return gain, error


@compiled("void(f8[:, ::1], f8[::1])")
def copy_forces(pairs: Array, forces: Array) -> None:
    for v in range(forces.size):
        forces[v] = pairs[v, 1]


@compiled("void(f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def yield_to_forces(pairs: Array, totals: Array, centre: Array, give: Array) -> None:
    """Set x and clear the forces. Those of the first pairs are in `totals`."""
    for v in range(np.uint64(totals.size)):
        pairs[v, 0], pairs[v, 1] = max(centre[v] - give[v] * totals[v], 0.0), 0.0
    for v in range(np.uint64(totals.size), np.uint64(centre.size)):
        pairs[v, 0], pairs[v, 1] = max(centre[v] - give[v] * pairs[v, 1], 0.0), 0.0


@compiled("void(u4[:, ::1], f8[::1], f8, f8[::1])")
def scatter(sides: Places, y: Array, sign: float, totals: Array) -> None:
    for r in range(y.size):
        totals[sides[r, 0]] += y[r]
        totals[sides[r, 1]] += sign * y[r]
        totals[sides[r, 2]] += sign * y[r]


@compiled("f8[::1](u4[:, ::1], f8[::1], f8)")
def gather(sides: Places, x: Array, sign: float) -> Array:
    sums = np.empty(len(sides))
    for r in range(sums.size):
        sums[r] = x[sides[r, 0]] + sign * (x[sides[r, 1]] + x[sides[r, 2]])
    return sums


@compiled("i8(u4[:, ::1], i8[::1], i8[::1], i8)")
def renumber(sides: Places, numbers: Indices, used: Indices, count: int) -> int:
    """Pairs whose number is -1 join the `count` that are `used` as they are met, so that a pass
    meets many of them in order. Returns the new count."""
    for r in range(len(sides)):
        for side in range(3):
            pair = sides[r, side]
            if numbers[pair] < 0:
                numbers[pair], used[count] = count, pair
                count += 1
            sides[r, side] = numbers[pair]
    return count


@compiled("Tuple((i8[::1], f8[::1], f8[::1]))(i8[::1], f8[::1], f8[::1], b1[::1], i8[::1])")
def merge(
    keys: Indices, y: Array, ahead: Array, near: NDArray[np.bool_], found: Indices
) -> tuple[Indices, Array, Array]:
    """The triangles that have a multiplier, are near, or were just found. Both lists are sorted."""
    room = keys.size + found.size
    merged, new_y, new_ahead = np.empty(room, np.int64), np.zeros(room), np.zeros(room)
    count = f = 0
    for r in range(keys.size + 1):
        while f < found.size and (r == keys.size or found[f] < keys[r]):
            merged[count] = found[f]
            count, f = count + 1, f + 1
        if r == keys.size:
            break
        is_found = f < found.size and found[f] == keys[r]
        f += is_found
        if is_found or near[r] or y[r] != 0 or ahead[r] != 0:
            merged[count], new_y[count], new_ahead[count] = keys[r], y[r], ahead[r]
            count += 1
    return merged[:count], new_y[:count], new_ahead[:count]


@compiled("f8[::1](f8[::1], i8)")
def square(pairs: Array, order: int) -> Array:
    """The flat symmetric matrix with a zero diagonal. Strips keep the mirrored writes in cache."""
    matrix = np.zeros(order * order)
    for top in range(0, order, 16):
        for j in range(top + 1, order):
            for i in range(top, min(top + 16, j)):
                value = pairs[(i * (2 * order - i - 3) >> 1) + j - 1]
                matrix[i * order + j] = matrix[j * order + i] = value
    return matrix
