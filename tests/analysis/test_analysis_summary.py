import csv
import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from synthetic_results import full_result, run_analyze, write_result

from mpidyk.analysis import summarize
from mpidyk.errors import ConfigError
from mpidyk.result import STATUSES
from mpidyk.storage.reading import load

K = np.arange(1, 401)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def test_the_summary_holds_quality_rate_time_and_the_slowest_node(path):
    summary = summarize(full_result(path))
    assert (summary["status"], summary["gap"], summary["bytes"]) == ("cycle_limit", 0.005, 128000)
    assert summary["rates"]["gap"]["constant"] == pytest.approx(2)
    assert summary["rates"]["distance"]["exponent"] == pytest.approx(2)
    assert "violation" not in summary["rates"]
    assert summary["time"]["waiting_seconds"] == 4.5
    assert [row["node_seconds"] for row in summary["processes"]] == [0.5, 8.5]
    assert summary["slowest_node"]["name"] == "right"
    assert summary["most_violated_node"] is None


def test_a_result_in_memory_is_summarised_like_its_file(path):
    full_result(path)
    with h5py.File(path, "a") as file:
        file["x"] = [1.0]
    assert summarize(load(path)) == summarize(path) | {"file": "run 1"}


def test_the_distance_bound_comes_from_gap_and_weight(path):
    assert summarize(full_result(path))["distance_bound"] == pytest.approx((2 * 0.005 / 4) ** 0.5)


@pytest.mark.parametrize(
    "change",
    [{"violation": 1e-12}, {"violation": np.nan}, {"status": "error"}, {"total_weight": 0}],
)
def test_no_distance_bound_is_claimed_without_a_feasible_point(path, change):
    assert summarize(full_result(path, **change))["distance_bound"] is None


def test_a_gap_of_zero_does_not_claim_an_exact_answer(path):
    assert summarize(full_result(path, gap=np.zeros(3)))["distance_bound"] > 1e-9


def test_the_most_violated_node_and_the_certificate_are_named(path, capsys):
    nodes = {"name": ["a", "b", "c"], "violation": [0.1, 0.7, np.nan]}
    full_result(path, status="infeasible", nodes=nodes, certificate={"radius": 3e9})
    run_analyze(path)
    text = capsys.readouterr().out
    assert "node 1 (b): 0.7" in text
    assert "norm below 3e+09" in text


@pytest.mark.parametrize("status", STATUSES)
def test_every_status_is_explained_and_all_but_solved_get_advice(path, status):
    summary = summarize(full_result(path, status=status))
    assert summary["meaning"] == STATUSES[status].meaning
    assert bool(summary["advice"]) == (status != "solved")


@pytest.mark.parametrize(("gap", "cycles"), [(2 / K, "1,600"), (0.99**K, "290")])
def test_the_cycles_to_go_follow_from_the_rate(path, gap, cycles):
    assert f"about {cycles} more cycles" in summarize(full_result(path, gap=gap))["advice"][0]


def test_advice_follows_the_evidence(path):
    slow = " ".join(summarize(full_result(path))["advice"])
    assert all(word in slow for word in ("solver.cuts", '"accelerated"', "wait for node 2"))
    fast = full_result(path, gap=0.99**K, method="accelerated", processes={})
    assert len(summarize(fast)["advice"]) == 1


def test_the_rounding_floor_of_a_large_objective_is_left_out(path):
    gap = np.maximum(0.9**K, 1e-7)
    rate = summarize(full_result(path, gap=gap, objective=1e9))["rates"]["gap"]
    assert rate["factor"] == pytest.approx(0.9)


def test_what_follows_the_settling_of_the_dual_bound_is_left_out(path):
    violation = np.where(K < 150, 0.9**K, 1e-7)
    trace = {"cycle": K, "dual_bound": 10 - 0.81**K, "violation": violation}
    rate = summarize(write_result(path, objective=10.0, trace=trace))["rate"]
    assert rate["factor"] == pytest.approx(0.9)


def test_a_rate_that_has_ended_predicts_nothing(path):
    summary = summarize(full_result(path, gap=np.maximum(1e9 * 0.8**K, 0.01)))
    assert summary["rate"]["factor"] == pytest.approx(0.8)
    assert "more cycles" not in summary["advice"][0]


def test_a_job_killed_before_its_first_row_is_summarised(path, capsys):
    write_result(path, status="running", trace={"cycle": [], "gap": []})
    assert run_analyze(path) == 0
    assert "--resume" in capsys.readouterr().out


def test_a_missing_column_is_named(path, capsys):
    run_analyze(write_result(path, trace={"cycle": K, "gap": 1 / K}))
    text = capsys.readouterr().out
    assert "gap: 1/k^1.00" in text
    assert "no column seconds" in text


def test_a_million_rows_are_fitted(path):
    k = np.arange(1, 10**6 + 1)
    summary = summarize(write_result(path, trace={"cycle": k, "gap": 3 / k}))
    assert (summary["rate"]["exponent"], summary["cycles"]) == (pytest.approx(1), 10**6)


def test_several_files_give_one_table_and_shared_advice_once(tmp_path, capsys):
    run_analyze(full_result(tmp_path / "a.h5"), full_result(tmp_path / "b.h5", gap=0.99**K))
    text = capsys.readouterr().out
    header, first, second = text.splitlines()[:3]
    assert header.startswith("file")
    assert first.endswith("1/k^1.00")
    assert second.endswith("linear, factor 0.99")
    assert text.count("Try solver.method") == 1


def test_json_is_strict_and_equals_the_summary(path, capsys):
    run_analyze(full_result(path, objective=np.inf, dual_bound=np.nan), "--json")
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert printed == [summarize(path)]
    assert printed[0]["objective"] is None


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1"])
def test_csv_keeps_text_as_text_and_numbers_as_numbers(path, name):
    table = path.with_suffix(".csv")
    run_analyze(full_result(path, names=["a", "b", name], objective=-2.5), "--csv", table)
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert (row["slowest_node_name"], row["objective"]) == (f"'{name}", "-2.5")
    assert float(row["rate_exponent"]) == pytest.approx(1)


def test_control_characters_do_not_reach_the_terminal(path, capsys):
    run_analyze(full_result(path, names=["a", "b", "\x1b[2J"], message="\x07"))
    assert capsys.readouterr().out.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"trace": {"cycle": K, "gap": K[1:]}}, "differ in length"),
        ({"trace": {"gap": ["a"]}}, "/trace/gap does not hold real numbers"),
        ({"trace": {"gap": [[1.0]]}}, "one-dimensional"),
        ({"edges": [[0, 3]]}, "/edges"),
    ],
)
def test_a_malformed_result_is_refused_by_name(path, content, message):
    with pytest.raises(ConfigError, match=f"run.h5.*{message}"):
        run_analyze(full_result(path, **content))


def test_what_is_no_result_is_refused(path):
    with pytest.raises(ConfigError, match="no such file"):
        run_analyze(path)
    path.write_text("[solver]")
    with pytest.raises(ConfigError, match="not a readable mpidyk result"):
        run_analyze(path)
    h5py.File(path, "w").close()
    with pytest.raises(ConfigError, match="not an mpidyk result"):
        run_analyze(path)


def test_an_output_never_replaces_a_result(path):
    before = full_result(path).read_bytes()
    with pytest.raises(ConfigError, match="would overwrite a result"):
        run_analyze(path, "--csv", path)
    assert path.read_bytes() == before


def test_a_summary_imports_neither_mpi_nor_matplotlib(path):
    code = (
        "import sys; from mpidyk.analysis import summarize; summarize(sys.argv[1]);"
        "print({'mpi4py', 'matplotlib', 'scipy', 'numba'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, full_result(path)]
    assert subprocess.check_output(command, text=True, timeout=60).strip() == "set()"
