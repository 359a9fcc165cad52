"""The report: one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import contextlib
import json
from collections.abc import Iterator, Sequence
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

from mpidyk.analysis import answer
from mpidyk.analysis.canvas import render, require_matplotlib
from mpidyk.analysis.curves import AGAINST
from mpidyk.analysis.figures import draw
from mpidyk.analysis.runs import Run, Source, load_runs
from mpidyk.analysis.summary import Summary, summarize_runs
from mpidyk.analysis.timing import has_times
from mpidyk.analysis.wording import Table, comparison, facts, number, rank_times, setting_table
from mpidyk.errors import ConfigError
from mpidyk.result import WITHOUT_OPTIMUM
from mpidyk.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_NODE_ROWS = 50
MAX_CONFLICT_ROWS = 200
MAX_TEXT = 100_000
PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>mpidyk report</title>
<style>
{style}</style>
</head>
<body>
<h1>mpidyk report</h1>
{body}
</body>
</html>
"""


def report(*sources: Source, labels: Sequence[str] | None = None) -> str:
    """The text of an HTML report on results, or on the files that hold them."""
    runs = load_runs(sources, labels)
    return as_html(runs, summarize_runs(runs))


def as_html(runs: Sequence[Run], summaries: Sequence[Summary]) -> str:
    require_matplotlib()
    if len(runs) == 1:
        parts = [
            *_overview(runs[0], summaries[0]),
            *_curves(runs),
            *_details(runs[0], summaries[0]),
        ]
    else:
        parts = ["<h2>Comparison</h2>", _table(comparison(summaries))]
        if settings := setting_table(summaries):
            parts += ["<h3>Settings that differ</h3>", _table(settings)]
        parts += _curves(runs)
        for run, summary in zip(runs, summaries, strict=True):
            parts += [*_overview(run, summary), *_details(run, summary)]
    style = resources.files("mpidyk.analysis").joinpath("report.css").read_text(encoding="utf-8")
    return PAGE.format(style=style, body="\n".join(parts))


def _text(text: str) -> str:
    return escape(printable(text))


def _overview(run: Run, summary: Summary) -> Iterator[str]:
    yield f"<h2>{_text(summary['file'])}</h2>\n<dl>"
    for label, text in facts(summary):
        yield (f"<dt>{label}</dt>" if label else "") + f"<dd>{_text(text)}</dd>"
    yield "</dl>"
    if summary["status"] in WITHOUT_OPTIMUM:
        yield from _proof(run, summary)
    else:
        yield from _answer(run, summary)


def _answer(run: Run, summary: Summary) -> Iterator[str]:
    result = run.with_x()
    if result is None or not result.x.size:
        return
    yield f"<h3>{'Answer' if summary['status'] == 'solved' else 'Best point so far'}</h3>"
    if figure := answer.answer_figure(result):
        yield _image(figure, "The answer, and its change from the target")
    if found := answer.x_table(result):
        yield (f"<p>{found[0]}:</p>" if found[0] else "") + _table(found[1])
    yield "<p><code>mpidyk export</code> writes all of x, with every digit.</p>"
    tables = {
        "What moved most": answer.moved_table(result),
        "Filled in": answer.filled_table(result),
        "Largest multipliers": answer.multiplier_table(result),
    }
    yield from (f"<h3>{title}</h3>{_table(table)}" for title, table in tables.items() if table)


def _proof(run: Run, summary: Summary) -> Iterator[str]:
    rows = [
        [table, str(row)] for table, rows in summary["conflict"].items() for row in rows or [""]
    ]
    if rows:
        yield "<h3>Conflict</h3>\n<p>No point satisfies all of these together.</p>"
        yield _table(Table(["table", "row"], rows[:MAX_CONFLICT_ROWS]))
    if len(rows) > MAX_CONFLICT_ROWS:
        yield f"<p>And {len(rows) - MAX_CONFLICT_ROWS:,} more; <code>--json</code> lists all.</p>"
    if "ray" in run.result.certificate and (result := run.with_x()):
        yield "<h3>Direction</h3>\n<p>The objective improves without end along this ray.</p>"
        yield _table(answer.ray_table(result))


def _curves(runs: Sequence[Run]) -> Iterator[str]:
    yield "<h3>Convergence</h3>"
    yield _figure_or_reason(runs, "convergence", "Convergence against cycles")
    for against, (column, label) in AGAINST.items():
        counted = [run for run in runs if np.any(run.trace.get(column, 0))]
        if against != "cycles" and counted:
            figure = _figure_or_reason(runs, "convergence", f"Against {label}", against)
            yield _folded(f"Against {label}", figure)
    yield "<h3>Rate</h3>"
    yield _figure_or_reason(runs, "diagnostics", "Views in which each rate is a straight line")


def _figure_or_reason(runs: Sequence[Run], view: str, about: str, against: str = "cycles") -> str:
    try:
        return _image(draw(runs, view, against), about)
    except ConfigError as error:
        return f"<p>Not drawn: {_text(str(error))}.</p>"


def _details(run: Run, summary: Summary) -> Iterator[str]:
    if has_times(run):
        yield "<h3>Time by rank</h3>"
        yield _image(draw([run], "time"), "Where each rank's time went")
        yield _table(rank_times(summary))
    if run.names:
        yield "<h3>Nodes</h3>"
        yield _image(draw([run], "graph", color="kind"), "The graph, coloured by kind")
        if "seconds" in run.nodes:
            yield _image(draw([run], "graph", color="time"), "The graph, coloured by time")
        yield _table(_node_table(run))
    result = run.result
    texts = {"Config": result.config, "Versions": result.versions, "Host": result.host}
    for title, text in texts.items():
        if text:
            yield _folded(title, f"<pre>{_listing(text)}</pre>")


def _node_table(run: Run) -> Table:
    count, first = len(run.names), "node"
    nodes = np.arange(count)
    if count > MAX_NODE_ROWS:
        first = f"slowest of {count:,} nodes" if "seconds" in run.nodes else f"first of {count:,}"
        nodes = np.argsort(-run.nodes.get("seconds", np.zeros(count)), kind="stable")
    rows = [
        [str(node), run.names[node], run.kinds[node], run.uses[node]]
        + [number(values[node], 9 if key == "rank" else 3) for key, values in run.nodes.items()]
        for node in nodes[:MAX_NODE_ROWS]
    ]
    return Table([first, "name", "kind", "use", *run.nodes], rows)


def _listing(text: str) -> str:
    if len(text) > MAX_TEXT:
        text = f"{text[:MAX_TEXT]}\n[cut short; the result file holds all {len(text):,} characters]"
    else:
        with contextlib.suppress(ValueError, RecursionError):
            text = json.dumps(json.loads(text), indent=2, ensure_ascii=False)
    return "\n".join(_text(line) for line in text.splitlines())


def _table(table: Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "\n".join([row("th", table.header), *(row("td", cells) for cells in table.rows)])
    return f'<div class="scroll{" numbers" * table.numeric}"><table>\n{rows}\n</table></div>'


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def _image(figure: Figure, about: str) -> str:
    data = base64.b64encode(render(figure, "png")).decode()
    width = round(88 * figure.get_figwidth())
    return f'<img alt="{escape(about)}" width="{width}" src="data:image/png;base64,{data}">'
