"""Compiled loops."""

import numpy as np

from mpidyk.arrays import Array, Weight
from mpidyk.compiled import compiled
from mpidyk.functions.rows.rows import Rows

_ENTRIES = 5e8
"""One call visits at most about so many entries."""


def sweep_rows(
    rows: Rows, squares: Array, weight: Weight, x: Array, y: Array, accuracy: float, sweeps: int
) -> float:
    """Hildreth's method on sparse rows, in place, for at most as many visits as `sweeps` whole
    sweeps would make. Returns an estimate of the error."""
    matrix = rows.matrix
    return _sweep_rows(
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.uint32),
        matrix.data,
        np.column_stack([rows.b, rows.low, rows.high, 1.0 / squares]),
        np.full(x.size, 1.0) / weight,
        x,
        y,
        accuracy,
        int(np.clip(_ENTRIES / (matrix.nnz + 1), 1, sweeps)),
        # Samples share a few common features, and in a fixed order converge many times slower.
        bool(np.isfinite(rows.high).any()),
    )


@compiled("f8(u8[::1], u4[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1], f8, i8, b1)")
def _sweep_rows(
    starts: Array,
    columns: Array,
    entries: Array,
    table: Array,
    give: Array,
    x: Array,
    y: Array,
    accuracy: float,
    sweeps: int,
    shuffle: bool,
) -> float:
    # After a sweep over all rows, those that moved are swept alone for a few times as long.
    order, seed = np.arange(y.size).astype(np.uint32), 1
    left, count, alone = sweeps * y.size, y.size, 0
    while True:
        worst, movers = 0.0, 0
        for place in range(count if shuffle else 0):
            seed = seed * 48271 % 2147483647
            other = seed % (place + 1)
            order[place], order[other] = order[other], order[place]
        for r in order[:count]:
            excess, low, high, inverse_square = -table[r, 0], table[r, 1], table[r, 2], table[r, 3]
            for k in range(starts[r], starts[r + 1]):
                excess += entries[k] * x[columns[k]]
            change = min(max(excess * inverse_square, low - y[r]), high - y[r])
            if change != 0.0:
                y[r] += change
                if not alone:
                    order[movers] = r
                    movers += 1
                for k in range(starts[r], starts[r + 1]):
                    move = change * entries[k] * give[columns[k]]
                    x[columns[k]] -= move
                    worst = max(worst, abs(move))
        left -= count
        if not alone:
            if worst <= accuracy or left <= 0:
                return worst
            count, alone = movers, 1 + min(4 * y.size, left - y.size) // max(movers, 1)
        alone = 0 if worst <= accuracy else max(alone - 1, 0)
        if not alone:
            count = y.size
            for place in range(count):
                order[place] = place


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
