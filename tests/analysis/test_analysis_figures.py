import re
import sys
from html import unescape

import networkx as nx
import numpy as np
import pytest
from synthetic_results import full_result, run_analyze, write_result

from mpidyk.analysis import plot, report
from mpidyk.analysis.canvas import render
from mpidyk.analysis.layout import positions
from mpidyk.errors import ConfigError

K = np.arange(1, 401)


@pytest.fixture
def path(tmp_path):
    return full_result(tmp_path / "run.h5")


@pytest.fixture
def fast(tmp_path):
    return full_result(tmp_path / "fast.h5", gap=0.95**K)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("against", "last"),
    [("cycles", 400), ("seconds", 10), ("bytes", 128000), ("oracle_calls", 800)],
)
def test_runs_are_overlaid_against_each_cost(path, fast, against, last):
    figure = plot(path, fast, against=against)
    slow_line, fast_line = figure.axes[0].lines
    assert slow_line.get_xydata()[-1] == pytest.approx([last, 2 / 400])
    assert fast_line.get_ydata() == pytest.approx(0.95**K)
    assert legend(figure) == ["run.h5", "fast.h5"]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)


def test_the_diagnostic_views_show_power_laws_as_lines_beside_a_faster_run(path, fast):
    *_, reciprocal, root = plot(path, fast, view="diagnostics").axes
    assert reciprocal.lines[0].get_ydata() == pytest.approx(2 * K)
    assert root.lines[0].get_ydata() == pytest.approx(K / 2)
    assert 800 <= reciprocal.get_ylim()[1] < 1000


def test_a_long_trace_is_thinned_and_keeps_its_spikes(path):
    k = np.arange(1, 100_001)
    gap = np.where(k == 54_321, 7.0, 1 / k)
    (line,) = plot(write_result(path, trace={"cycle": k, "gap": gap})).axes[0].lines
    assert len(line.get_xdata()) < 3000
    assert [54_321, 7.0] in line.get_xydata().tolist()


def test_the_graph_is_coloured_by_kind_or_time(path):
    assert legend(plot(path, view="graph")) == ["quadratic (level_set)", "box"]
    edges, nodes = plot(path, view="graph", color="time").axes[0].collections
    assert len(edges.get_segments()) == 2
    assert sorted(nodes.get_array()) == [0.25, 0.25, 8.5]


def test_the_time_bars_stack_to_each_ranks_total(path):
    bars = plot(path, view="time").axes[0].patches
    assert [bar.get_y() + bar.get_height() for bar in bars[-2:]] == pytest.approx([10, 10])


@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.empty_graph(6),
        nx.path_graph(9),
        nx.star_graph(7),
        nx.balanced_tree(2, 3),
        nx.complete_graph(6),
        nx.petersen_graph(),
        nx.cycle_graph(300),
    ],
)
def test_every_node_gets_a_place_of_its_own(graph):
    points = positions(len(graph), np.array(graph.edges, np.int64).reshape(-1, 2))
    assert np.isfinite(points).all()
    assert len(np.unique(points.round(4), axis=0)) == len(graph)


@pytest.mark.parametrize(
    ("kind", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")]
)
def test_the_name_chooses_the_format(path, kind, start):
    run_analyze(path, "--plot", path.with_suffix(f".{kind}"), "--view", "time")
    assert path.with_suffix(f".{kind}").read_bytes().startswith(start)


def test_labels_are_not_read_as_mathematics(path):
    figure = plot(write_result(path, trace={"cycle": K, "gap": 1 / K}), labels=[r"_$\frac$"])
    assert render(figure, "svg")
    assert legend(figure) == [r"_\$\frac\$"]


def test_the_report_is_self_contained_and_keeps_text_as_text(path):
    markup = '</pre><script src="a.js"></script>'
    full_result(path, names=[markup] * 3, config=markup, message=markup, host=markup)
    run_analyze(path, "--html", path.with_suffix(".html"))
    page = path.with_suffix(".html").read_text()
    assert "<script" not in page
    assert unescape(page).count(markup) == 7
    links = re.findall(r'(?:src|href)="([^"]{10})', page)
    assert links == ["data:image"] * 8


def test_a_report_on_bare_files_says_what_it_cannot_draw(tmp_path):
    bare = write_result(tmp_path / "bare.h5", status="running")
    page = report(bare, bare, labels=["first", "second"])
    assert "Comparison" in page
    assert "first has no column /trace/gap" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plot f.jpg", "must end in .png"),
        ("--view graph", "add --plot"),
        ("--plot f.png --view graph --against bytes", "is for the views"),
        ("--plot f.png --color time", "is for the view graph"),
        ("--csv f --html f", "both name"),
        ("--csv nowhere/f.csv", "cannot write"),
        ("--plot f.png --against bytes", "no column /trace/bytes"),
        ("--plot f.png --against oracle_calls", "zero throughout"),
        ("--plot f.png --view graph", "no graph to draw"),
        ("--plot f.png --view time", "no times"),
    ],
)
def test_what_cannot_be_done_is_refused_and_writes_nothing(path, monkeypatch, options, message):
    monkeypatch.chdir(path.parent)
    write_result(path, trace={"cycle": K, "gap": 1 / K, "oracle_calls": 0 * K})
    with pytest.raises(ConfigError, match=message):
        run_analyze(path, *options.split())
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("option", ["--plot", "--html"])
def test_without_matplotlib_the_summary_still_comes(path, monkeypatch, capsys, option):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ConfigError, match="pip install matplotlib"):
        run_analyze(path, option, path.with_suffix(".png"))
    assert "1/k^1.00" in capsys.readouterr().out
