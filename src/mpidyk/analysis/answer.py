"""The answer itself, as tables and figures: x, what moved most, and the multipliers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mpidyk.analysis.canvas import COLORS, literal, panels
from mpidyk.analysis.wording import Table, number
from mpidyk.arrays import Array, Indices
from mpidyk.naming import along, entry_names
from mpidyk.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_ROWS, MAX_COLUMNS, MAX_RANKED = 50, 16, 15
MAX_TICKS = 40
MAX_PIXELS = 600
"""Along an axis of a heat map. A longer one is drawn block by block."""
_SAME = 1e-6
"""Entries that differ by this share of the largest look alike in a table."""


def x_table(result: Result) -> tuple[str, Table] | None:
    """All of a small x, or the largest entries of a long vector."""
    x, names = result.x, result.names
    if x.ndim == 2:
        if x.shape[0] > MAX_ROWS or x.shape[1] > MAX_COLUMNS:
            return None
        pairs = zip(along(names, x.shape, 0), x.tolist(), strict=True)
        rows = [[str(name), *(number(value + 0.0, 5) for value in row)] for name, row in pairs]
        return "", Table(["", *map(str, along(names, x.shape, 1))], rows, numeric=True)
    title, flat = "", np.arange(min(x.size, MAX_ROWS))
    if x.size > MAX_ROWS:
        flat = _largest(x, MAX_RANKED)
        title = f"The largest of {x.size:,} entries, of which {np.count_nonzero(x):,} are not 0"
    return title, _entries(result, flat, {"value": x})


def moved_table(result: Result) -> Table | None:
    if result.target is None:
        return None
    change = result.x - result.target
    flat = _largest(_without_mirror(change), MAX_RANKED)
    columns = {"target": result.target, "answer": result.x, "change": change}
    return _entries(result, flat, columns) if flat.size else None


def filled_table(result: Result) -> Table | None:
    """The largest entries that had no target."""
    if result.target is None:
        return None
    filled = np.where(np.isnan(result.target), result.x, 0.0)
    flat = _largest(_without_mirror(filled), MAX_RANKED)
    return _entries(result, flat, {"answer": result.x}) if flat.size else None


def ray_table(result: Result) -> Table:
    ray = result.certificate["ray"]
    return _entries(result, _largest(ray, MAX_RANKED), {"ray": ray})


def multiplier_table(result: Result) -> Table | None:
    found = [
        (float(values.flat[row]), table, row)
        for table, values in result.multipliers.items()
        for row in _largest(values, MAX_RANKED).tolist()
    ]
    rows = [
        [
            table,
            result.row_names[table][row] if table in result.row_names else str(row),
            number(m, 6),
        ]
        for m, table, row in sorted(found, key=lambda item: -abs(item[0]))[:MAX_RANKED]
    ]
    return Table(["table", "row", "multiplier"], rows) if rows else None


def answer_figure(result: Result) -> Figure | None:
    """Heat maps of a matrix, and curves of a vector that is too long for a table."""
    x, views = result.x, {"answer": result.x}
    if not (x.ndim == 2 or (x.ndim == 1 and x.size > MAX_ROWS)) or not x.size:
        return None
    if result.target is not None and not np.isnan(result.target).all():
        views["answer - target"] = x - result.target
    figure, axes = panels(len(views), 2, (6.4, 5.6) if x.ndim == 2 else (6.4, 3.3))
    for panel, (title, values) in zip(axes, views.items(), strict=True):
        panel.set_title(title, fontsize="medium")
        values = np.where(np.isfinite(values), values, np.nan)
        if x.ndim == 2:
            _heat_map(figure, panel, values, result)
        else:
            _curve(panel, values)
    return figure


def _entries(result: Result, flat: Indices, columns: dict[str, Array]) -> Table:
    names = entry_names(result.names, result.x.shape, flat)
    rows = [
        [name, *(number(float(values.flat[index]) + 0.0, 8) for values in columns.values())]
        for name, index in zip(names, flat, strict=True)
    ]
    return Table(["entry", *columns], rows, numeric=True)


def _largest(values: Array, count: int) -> Indices:
    """The flat indices of the largest absolute values, leaving out 0 and NaN."""
    sizes = np.nan_to_num(np.abs(values).ravel())
    flat = np.flatnonzero(sizes)
    if flat.size > count:
        flat = np.sort(flat[np.argpartition(-sizes[flat], count)[:count]])
    return flat[np.argsort(-sizes[flat], kind="stable")]


def _without_mirror(values: Array) -> Array:
    """Of a symmetric matrix the upper triangle, so that a pair is listed once."""
    is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
    noise = _SAME * np.nan_to_num(np.abs(values)).max(initial=0.0)
    is_mirrored = is_square and np.allclose(values, values.T, rtol=0, atol=noise, equal_nan=True)
    return np.triu(values) if is_mirrored else values


def _blocks(values: Array, reduce: np.ufunc) -> Array:
    for axis, extent in enumerate(values.shape):
        values = reduce.reduceat(values, np.arange(0, extent, -(-extent // MAX_PIXELS)), axis)
    return values


def _heat_map(figure: Figure, axes: Axes, values: Array, result: Result) -> None:
    rows, columns = values.shape
    low, high = _blocks(values, np.fmin), _blocks(values, np.fmax)
    # A block shows its most extreme entry, so that one large change is not averaged away.
    shown = np.where(high >= -low, high, low)
    top = float(np.nan_to_num(np.abs(shown)).max()) or 1.0
    colors: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    if not (shown < 0).any() and (shown > 0).any():
        colors = {"cmap": "viridis"}
    image = axes.imshow(
        shown,
        aspect="equal" if 1 / 3 <= rows / columns <= 3 else "auto",
        interpolation="nearest",
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
        **colors,
    )
    axes.set_facecolor("#999999")
    axes.grid(visible=False)
    figure.colorbar(image, ax=axes, shrink=0.8)
    for axis, (ticks, rotation) in enumerate(((axes.yaxis, 0), (axes.xaxis, 90))):
        names = result.names[axis] if result.names else None
        if names and len(names) <= MAX_TICKS:
            labels = [literal(name, 20) for name in names]
            ticks.set_ticks(range(len(names)), labels, rotation=rotation, fontsize="small")
        else:
            axes.locator_params(axis="yx"[axis], integer=True)  # type: ignore[arg-type]


def _curve(axes: Axes, values: Array) -> None:
    low, high = _blocks(values, np.fmin), _blocks(values, np.fmax)
    places = np.linspace(0, values.size - 1, low.size)
    ends = np.column_stack([low, high]).ravel()
    axes.plot(np.repeat(places, 2), ends, color=COLORS[0], linewidth=1)
    axes.set_xlabel("entry")
