"""The entries of x and the rows of tables, by the user's names where they have any."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mpidyk.arrays import Array, Indices

Names: TypeAlias = tuple[list[str] | None, ...]
"""For each axis of x its names or None; empty if no axis has names."""

_LINES, _COLUMNS = 20, 8
MOST_SHOWN = _LINES * _COLUMNS
"""An x of more entries is not shown in a summary."""
_NAME_WIDTH = 24
_CONFLICT_TABLES, _CONFLICT_ROWS = 10, 12


def along(names: Names, shape: tuple[int, ...], axis: int) -> Sequence[str | int]:
    return (names[axis] if names else None) or range(shape[axis])


def entry_names(names: Names, shape: tuple[int, ...], flat: Indices) -> list[str]:
    """Of x at these flat indices: "row, column" for a matrix."""
    if not shape:
        return ["0"] * len(flat)
    axes = [along(names, shape, axis) for axis in range(len(shape))]
    places = zip(*(index.tolist() for index in np.unravel_index(flat, shape)), strict=True)
    return [", ".join(str(axis[i]) for axis, i in zip(axes, at, strict=True)) for at in places]


def small_table(x: Array, names: Names) -> list[str]:
    """x in aligned lines, or none if it is too large to take in at a glance."""
    if x.ndim == 2 and x.size and x.shape[0] <= _LINES and x.shape[1] <= _COLUMNS:
        rows = [["", *map(str, along(names, x.shape, 1))]]
        for name, row in zip(along(names, x.shape, 0), x, strict=True):
            rows.append([str(name), *(f"{value + 0.0:.5g}" for value in row)])
    elif x.size <= _LINES:
        labels = entry_names(names, x.shape, np.arange(x.size))
        rows = [[name, f"{value + 0.0:.9g}"] for name, value in zip(labels, x.flat, strict=True)]
    else:
        return []
    rows = [[_short(cell) for cell in row] for row in rows]
    first, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)] or [0]
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def named_rows(rows: dict[str, Indices], names: dict[str, list[str]]) -> dict[str, list[Any]]:
    """By table: the rows' names, or their numbers if the table has no names."""
    return {
        table: [names[table][row] for row in found] if table in names else found.tolist()
        for table, found in rows.items()
    }


def conflict_lines(conflict: dict[str, list[Any]]) -> list[str]:
    """A line for each of the first few tables, with its first few rows."""
    lines = []
    for table, rows in list(conflict.items())[:_CONFLICT_TABLES]:
        shown = [str(row) for row in rows[:_CONFLICT_ROWS]]
        listing = ("; " if any("," in name for name in shown) else ", ").join(shown)
        if len(rows) > len(shown):
            listing += f" and {len(rows) - len(shown):,} more"
        if rows and isinstance(rows[0], int):
            listing = f"row{'s' * (len(rows) > 1)} {listing}"
        lines.append(f"{table}: {listing}" if rows else table)
    if len(conflict) > len(lines):
        lines.append(f"and {len(conflict) - len(lines):,} more tables")
    return lines


def _short(text: str) -> str:
    return text if len(text) <= _NAME_WIDTH else f"{text[: _NAME_WIDTH - 3]}..."
