"""The figure of where each rank's time went."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mpidyk.analysis.canvas import PANEL_INCHES, add_legend, literal, panels
from mpidyk.analysis.runs import TIME_PARTS, Run, short_labels
from mpidyk.errors import ConfigError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHADES = ("#0072B2", "#E69F00", "#000000", "#cccccc")
"""They differ in lightness as well as hue."""
MAX_BARS = 64


def has_times(run: Run) -> bool:
    return any(run.processes[part].size for part in TIME_PARTS if part in run.processes)


def time_figure(runs: Sequence[Run]) -> Figure:
    for run in runs:
        if not has_times(run):
            raise ConfigError(f"{run.label} has no times in /processes to draw")
    figure, axes = panels(len(runs), 3, (7.8, 3.3) if len(runs) == 1 else PANEL_INCHES)
    for panel, run, label in zip(axes, runs, short_labels(runs), strict=True):
        _draw_stack(panel, run)
        panel.set_title(literal(label), fontsize="medium")
        panel.set(xlabel="rank", ylabel="seconds")
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
        panel.grid(visible=False, axis="x")
    styles = [{"color": shade, "marker": "s", "markersize": 9, "linestyle": ""} for shade in SHADES]
    add_legend(figure, list(TIME_PARTS.values()), styles)
    return figure


def _draw_stack(axes: Axes, run: Run) -> None:
    count = len(next(iter(run.processes.values())))
    base = np.zeros(count)
    for part, shade in zip(TIME_PARTS, SHADES, strict=True):
        seconds = np.nan_to_num(run.processes.get(part, np.zeros(count)), posinf=0.0, neginf=0.0)
        if count <= MAX_BARS:
            axes.bar(np.arange(count), seconds, bottom=base, color=shade)
        else:
            bounds = np.arange(count + 1) - 0.5
            axes.stairs(base + seconds, bounds, baseline=base, fill=True, color=shade)
        base = base + seconds
    axes.set_xlim(-0.9, count - 0.1)
