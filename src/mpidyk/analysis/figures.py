"""The choice of a figure by name."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from mpidyk.analysis.curves import AGAINST, convergence_figure, diagnostics_figure
from mpidyk.analysis.graph import NODE_COLORS, graph_figure
from mpidyk.analysis.runs import Run, Source, load_runs
from mpidyk.analysis.timing import time_figure
from mpidyk.errors import ConfigError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VIEWS = ("convergence", "diagnostics", "graph", "time")


def plot(
    *sources: Source,
    view: str = "convergence",
    against: str | None = None,
    color: str | None = None,
    labels: Sequence[str] | None = None,
) -> Figure:
    """Draw results, or the files that hold them, and return the matplotlib figure.

    `view` is convergence, diagnostics, graph or time. The first two are drawn `against` cycles
    (the default), seconds, bytes or oracle_calls. The graph's nodes take their `color` from kind
    (the default) or time. `labels` replace the file names.
    """
    return draw(load_runs(sources, labels), view, against, color)


def draw(
    runs: Sequence[Run], view: str, against: str | None = None, color: str | None = None
) -> Figure:
    check_options(view, against, color)
    if view == "graph":
        return graph_figure(runs, color or "kind")
    if view == "time":
        return time_figure(runs)
    curves = convergence_figure if view == "convergence" else diagnostics_figure
    return curves(runs, against or "cycles")


def check_options(view: str, against: str | None, color: str | None) -> None:
    _check_choice("view", view, VIEWS)
    _check_choice("against", against, AGAINST)
    _check_choice("color", color, NODE_COLORS)
    if against is not None and view in ("graph", "time"):
        raise ConfigError(f"`against` is for the views convergence and diagnostics, not {view}")
    if color is not None and view != "graph":
        raise ConfigError(f"`color` is for the view graph, not {view}")


def _check_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ConfigError(f"{name} is {value!r}; choose from {', '.join(choices)}")
