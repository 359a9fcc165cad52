"""Getting the answer out: `export`, pandas, summaries and the report."""

import csv
import dataclasses
import io
import json
import re
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import wedge

import mpidyk
from mpidyk import analysis
from mpidyk.storage.columns import as_column, store_by_table

NAMES = ["=1+1", "-1", 'Zürich; "@a"', "<b>\x1b[2J"]
SHOWN = [*NAMES[:3], "<b>\\x1b[2J"]
DIGITS = np.array([0.1 + 0.2, 1 / 3, -1e-300, 123456789.12345679])


def stored(x, names=(), status="solved", **by_table):
    """run.h5, with this content in place of a small run's."""
    config = {"problem": {"target": np.ones(np.shape(x))}, "node": [{"kind": "zero"}]}
    mpidyk.solve(config, output="run.h5", overwrite=True)
    with h5py.File("run.h5", "a") as file:
        file["x"][...], file.attrs["status"] = x, status
        for axis, found in enumerate(names):
            file[f"names/{axis}"] = as_column(found)
        for name, lists in by_table.items():
            store_by_table(file, name, lists)


def table(text, delimiter=","):
    return list(csv.reader(io.StringIO(text), delimiter=delimiter))


def test_vector_keeps_every_digit_and_its_names_stay_text(cli):
    stored(DIGITS, [NAMES])
    for name in ("x.csv", "x.TSV", "x.xlsx", "x.npy"):
        assert cli("export", "run.h5", name).code == 0
    printed = cli("export", "run.h5", "-")
    assert printed == (0, Path("x.csv").read_text(), "")
    header, *rows = table(printed.out)
    assert [header, *rows] == table(Path("x.TSV").read_text(), "\t") and header == ["name", "value"]
    assert [name for name, _ in rows] == ["'=1+1", "'-1", *SHOWN[2:]]
    assert [float(value) for _, value in rows] == np.load("x.npy").tolist() == DIGITS.tolist()
    names, values = openpyxl.load_workbook("x.xlsx").active.iter_cols(min_row=2)
    assert [(cell.value, cell.data_type) for cell in names] == [(name, "s") for name in SHOWN]
    assert [cell.value for cell in values] == DIGITS.tolist()
    assert mpidyk.load("run.h5").to_pandas().to_dict() == dict(zip(NAMES, DIGITS, strict=True))


@pytest.mark.parametrize("names", [(), (["a", "b"], ["c", "d", "e"])])
def test_matrix_has_its_names_or_indices(cli, names):
    expected = pd.DataFrame(np.arange(6).reshape(2, 3) / 8 + 0.1, *names)
    stored(expected.to_numpy(), names)
    cli("export", "run.h5", "x.xlsx")
    pd.testing.assert_frame_equal(pd.read_excel("x.xlsx", index_col=0), expected)
    pd.testing.assert_frame_equal(mpidyk.load("run.h5").to_pandas(), expected)
    assert cli("export", "run.h5", "-").out == expected.to_csv()


def test_three_axes_are_written_entry_by_entry(cli):
    stored(np.arange(12.0).reshape(2, 3, 2))
    assert table(cli("export", "run.h5", "-").out)[1 + 9] == ["1, 1, 1", "9.0"]
    assert mpidyk.load("run.h5").to_pandas()[1, 1, 1] == 9


def test_multipliers_are_written_by_table_and_row(cli):
    multipliers = {"a/b": np.array([0.5, -2]), "cap": np.array([3.0])}
    stored(DIGITS, multipliers=multipliers, row_names={"a/b": ["oil", "gas"]})
    out = cli("export", "run.h5", "-", "--multipliers").out
    assert out == "table,name,value\na/b,oil,0.5\na/b,gas,-2.0\ncap,0,3.0\n"


def test_export_says_what_is_no_answer(cli):
    stored(DIGITS, status="time_limit")
    assert "time_limit" in cli("export", "run.h5", "x.csv").err
    assert "no multipliers" in cli("export", "run.h5", "-", "--multipliers").err
    stored(DIGITS, status="unbounded")
    assert cli("export", "run.h5", "y.csv").code == 2 and not Path("y.csv").exists()


def test_refused_export_leaves_every_file_as_it_was(cli):
    Path("in").mkdir()
    Path("in/target.csv").write_text("1\n" * 16_384)
    Path("in/wide.toml").write_text(
        'problem = {target = "target.csv", shape = [1, 16384]}\nnode = [{kind = "zero"}]'
    )
    assert cli("in/wide.toml").code == 0
    Path("link.csv").symlink_to("in/target.csv")
    Path("result.csv").symlink_to("wide.h5")
    Path("old.xlsx").write_text("mine")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for arguments, words in {
        ("export", "wide.h5", "in/target.csv"): "problem.target",
        ("export", "wide.h5", "link.csv"): "problem.target",
        ("export", "wide.h5", "result.csv"): "overwrite a result",
        ("export", "wide.h5", "wide.h5"): "must end in",
        ("export", "wide.h5", "old.xlsx"): "16,385 columns",
        ("export", "wide.h5", "no/x.csv"): "cannot write",
        ("analyze", "wide.h5", "--csv", "in/target.csv"): "problem.target",
        ("wedge.toml", "--output", "x.CSV"): "mpidyk export",
    }.items():
        outcome = cli(*arguments)
        assert outcome.code == 2 and words in outcome.err
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_closing_summary_shows_a_small_x_and_how_to_export(cli):
    for options in ((), ("--resume",)):
        out = cli("wedge.toml", *options).out
        shown = re.search(r"\n  x +0 +(\S+)\n +1 +(\S+)\n", out).groups()
        assert list(map(float, shown)) == pytest.approx(wedge.SOLUTION)
        assert "mpidyk export wedge.h5" in out


def test_result_prints_briefly_and_progress_comes_only_on_request(capsys):
    config = {"problem": {"target": np.arange(5000.0)}, "node": [{"kind": "box", "upper": 1}]}
    result = mpidyk.solve(config, progress=True)
    assert str(result) == repr(result) and repr(result) in capsys.readouterr().out
    assert repr(result).startswith("solved") and len(repr(result)) < 500
    named = dataclasses.replace(result, x=DIGITS, names=(NAMES,))
    assert all(name in repr(named) for name in SHOWN)


def test_conflict_is_named_wherever_the_run_is_shown(cli):
    conflict = {"limits": np.array([0, 2]), "plain": np.array([7]), "ball": np.array([], int)}
    stored(DIGITS, status="infeasible", conflict=conflict, row_names={"limits": NAMES})
    for text in (repr(mpidyk.load("run.h5")), cli("analyze", "run.h5").out):
        assert 'limits: =1+1, Zürich; "@a"' in text and "plain: row 7" in text and "ball" in text
        assert "objective" not in text and "optimum" not in text
    summary = analysis.summarize("run.h5")
    assert summary["conflict"] == {"limits": NAMES[:3:2], "plain": [7], "ball": []}
    assert summary["dual_bound"] is summary["distance_bound"] is None


def test_program_ends_with_its_own_names_and_exit_code(cli):
    def run(rows, *options):
        Path("plan.lp").write_text(f"Maximize\n 3 chairs + 5 tables\nSubject To\n{rows}\nEnd\n")
        return cli("plan.toml", *options)

    Path("plan.toml").write_text('problem.file = "plan.lp"')
    paint, wood = "paint: chairs - tables <= 2\n", "wood: chairs + 2 tables <= 14\n"
    assert run(paint + wood).code == 0
    found = pd.read_csv(io.StringIO(cli("export", "plan.h5", "-", "--multipliers").out))
    prices = {"paint": 1 / 3, "wood": 8 / 3, "chairs": 0, "tables": 0}
    assert found.set_index("name")["value"].to_dict() == pytest.approx(prices, abs=1e-6)

    code, out, _ = run(wood + "order: tables >= 9")
    assert code == 4 and "rows: wood, order" in out

    for options in ((), ("--resume",)):
        code, out, _ = run(paint, *options)
        assert code == 5 and re.search(r"ray +chairs .*\n +tables", out)
    assert "left as it is" in out and not Path("plan.h5.checkpoints").exists()


def test_conflict_in_a_matrix_names_its_entries():
    target = pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"])
    nodes = [{"kind": "box", "name": "cap", "upper": [[0.5, 9], [9, 9]]}, {"kind": "unit_diagonal"}]
    result = mpidyk.solve({"problem": {"target": target}, "node": nodes})
    assert result.status == "infeasible" and "cap: a, a" in repr(result)


@pytest.mark.parametrize(
    ("attributes", "words"),
    [({"imbalance": 1e-3}, "no bound"), ({"sense": -1.0}, "at most"), ({}, "at least")],
)
def test_bound_is_quoted_only_as_what_it_is(cli, attributes, words):
    stored(DIGITS)
    with h5py.File("run.h5", "a") as file:
        file.attrs.update(attributes)
    out = cli("analyze", "run.h5").out
    assert words in out and ("|x - x*|" in out) == ("imbalance" not in attributes)


def test_report_shows_the_answer_and_what_moved_most(folder):
    x = np.ones((4, 4))
    x[1, 3] = x[3, 1] = -0.75
    x[0, 0] = 1.25
    stored(x, [NAMES, NAMES])
    answer, _, moved = analysis.report("run.h5").partition("What moved most")
    assert 'alt="The answer' in answer and "<td>-0.75</td>" in answer and "<b>" not in answer
    assert re.findall("<td>(.*?)</td>", moved.partition("</table>")[0]) == [
        *("-1, &lt;b&gt;\\x1b[2J", "1", "-0.75", "-1.75"),
        *("=1+1, =1+1", "1", "1.25", "0.25"),
    ]


def test_comparison_shows_the_settings_that_differ(cli):
    cli("wedge.toml", "--output", "a.h5", "--set", "solver.max_cycles=3")
    cli("wedge.toml", "--output", "b.h5", "--set=solver.max_cycles=3", "--set=node.1.upper=12.5")
    out = cli("analyze", "a.h5", "b.h5", "--csv", "runs.csv").out
    assert re.search(r"file +node.1.upper\na.h5 +10.0\nb.h5 +12.5\n", out)
    assert pd.read_csv("runs.csv")["node.1.upper"].tolist() == [10, 12.5]
    first, _ = json.loads(cli("analyze", "a.h5", "b.h5", "--json").out)
    assert first["settings"] == {"node.1.upper": 10}
