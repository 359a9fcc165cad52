"""x and the multipliers, laid out in rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpidyk.arrays import Array
from mpidyk.naming import along, entry_names
from mpidyk.result import Result

Cell = str | int | float
_BLOCK = 1 << 16


class Sheet(NamedTuple):
    title: str
    header: Sequence[Cell]
    rows: Iterator[Sequence[Cell]]
    height: int
    values: Array
    """The numbers alone."""


def x_sheet(result: Result) -> Sheet:
    x, names = result.x, result.names
    if x.ndim == 2:
        pairs = zip(along(names, x.shape, 0), x, strict=True)
        rows = ([name, *row.tolist()] for name, row in pairs)
        return Sheet("x", ["", *along(names, x.shape, 1)], rows, len(x), x)
    labels = along(names, x.shape, 0) if x.ndim == 1 else _all_names(result)
    return Sheet("x", ["name", "value"], zip(labels, map(float, x.flat), strict=True), x.size, x)


def multiplier_sheet(result: Result) -> Sheet:
    def rows() -> Iterator[Sequence[Cell]]:
        for table, values in result.multipliers.items():
            names: Sequence[Cell] = result.row_names.get(table) or range(values.size)
            for name, value in zip(names, values.flat, strict=True):
                yield table, name, float(value)

    values = np.concatenate([values.ravel() for values in result.multipliers.values()])
    return Sheet("multipliers", ["table", "name", "value"], rows(), values.size, values)


def _all_names(result: Result) -> Iterator[str]:
    for start in range(0, result.x.size, _BLOCK):
        flat = np.arange(start, min(start + _BLOCK, result.x.size))
        yield from entry_names(result.names, result.x.shape, flat)
