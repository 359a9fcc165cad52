"""Checkpoints and warm starts."""

import shutil
import warnings

import h5py
import launch
import numpy as np
import pytest
import resumable
from resumable import assert_same_run, config, interrupt

import mpidyk
from mpidyk.cli.main import main
from mpidyk.examples import write_example
from mpidyk.storage import duals, trace


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def checkpoints(path):
    return sorted(path.with_name("run.h5.checkpoints").iterdir())


def resume(problem, path):
    return mpidyk.solve(problem, output=path, resume=True)


def to_tolerance(tolerance=1e-8, **solver):
    return config(tolerance=tolerance, max_cycles=2000, **solver)


@pytest.mark.parametrize(("method", "schedule"), resumable.RUNS)
def test_interrupted_run_is_the_unbroken_one_bit_for_bit(path, method, schedule):
    problem = config(method, schedule)
    for cycle in (1, 3, 8, 16):
        interrupt(problem, path, cycle)
    whole = mpidyk.solve(problem)
    assert_same_run(resume(problem, path), whole)
    assert_same_run(mpidyk.load(path), whole)
    assert len(checkpoints(path)) == 2
    assert sorted(p.name for p in path.parent.iterdir()) == ["run.h5", "run.h5.checkpoints"]


@pytest.mark.parametrize("method", ["dykstra", "accelerated"])
@pytest.mark.parametrize("name", ["svm", "correlation", "portfolio", "denoise", "experiment4_prox"])
def test_examples_resume_bit_for_bit(path, name, method):
    """Their nodes keep other kinds of state, and denoise's hold only some variables."""
    command = [str(write_example(name, path.parent)), f"--set=solver.method={method}", "--resume"]
    unbroken = path.with_name("unbroken.h5")
    for output, cycles in [(unbroken, 10), (path, 3), (path, 6), (path, 10)]:
        main([*command, f"--output={output}", f"--set=solver.max_cycles={cycles}"])
    assert_same_run(mpidyk.load(path), mpidyk.load(unbroken))


@pytest.mark.launches
def test_resuming_under_mpi_and_on_other_numbers_of_ranks(tmp_path):
    done = launch.mpirun(3, "-m", "mpi4py", resumable.__file__, tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("checked") == 3


@pytest.mark.parametrize("method", ["dykstra", "accelerated"])
def test_checkpoints_do_not_disturb_a_run(path, method):
    problem = config(method) | {"output": {"checkpoint_every": 0}}
    assert_same_run(mpidyk.solve(problem, output=path), mpidyk.solve(problem))


def test_run_at_its_limit_can_be_extended_with_a_sparse_spilled_trace(path, monkeypatch):
    monkeypatch.setattr(trace, "BLOCK_ROWS", 2)
    sparse = {"output": {"trace_every": 5}}
    first = resume(config(max_cycles=13) | sparse, path)
    assert first.trace["cycle"].tolist() == [1, 5, 10, 13]
    assert_same_run(resume(config(max_cycles=13) | sparse, path), first)
    assert_same_run(resume(config() | sparse, path), mpidyk.solve(config() | sparse))


def flip(file, place):
    content = bytearray(file.read_bytes())
    content[int(place * (len(content) - 1))] ^= 1
    file.write_bytes(content)


DAMAGE = {
    "bit in the header": lambda file: flip(file, 0.01),
    "bit in the middle": lambda file: flip(file, 0.5),
    "last bit": lambda file: flip(file, 1),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:20]),
    "missing": lambda file: file.unlink(),
}


@pytest.fixture(scope="module")
def two_checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for cycle in (18, 21):
        interrupt(config("dykstra"), folder / "run.h5", cycle)
    return folder, mpidyk.solve(config("dykstra"))


@pytest.fixture
def whole(two_checkpoints, tmp_path):
    """The unbroken run, of which `path` now holds a part."""
    shutil.copytree(two_checkpoints[0], tmp_path, dirs_exist_ok=True)
    return two_checkpoints[1]


@pytest.mark.parametrize("name", ["shared.h5", "rank-0.h5", "checksums.json"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_checkpoint_is_passed_over(path, whole, name, damage):
    good, newest = checkpoints(path)
    DAMAGE[damage](newest / name)
    with pytest.warns(RuntimeWarning, match=f"{newest.name} is damaged") as caught:
        assert_same_run(resume(config("dykstra"), path), whole)
    assert len(caught) == 1
    assert good.exists() and not newest.exists()


def test_run_with_no_good_checkpoint_starts_afresh_and_keeps_the_old_result(path, whole):
    for checkpoint in checkpoints(path):
        flip(checkpoint / "rank-0.h5", 0.9)
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert_same_run(resume(config("dykstra"), path), whole)
    assert mpidyk.load(path.with_name("run.1.h5")).cycles == 21


def test_damaged_result_and_a_killed_jobs_leavings_do_not_hinder(path, whole):
    DAMAGE["cut short"](path)
    path.with_name("run.h5.0123abcd.partial").write_text("half")
    shutil.copytree(checkpoints(path)[0], path.with_name("run.h5.checkpoints") / "x.partial")
    with warnings.catch_warnings(action="error"):
        assert_same_run(resume(config("dykstra"), path), whole)
    assert not list(path.parent.rglob("*.partial"))
    assert path.with_name("run.1.h5").stat().st_size == 20


def change_one_entry(problem):
    problem["node"][1]["A"][17, 2] += 1e-12


CHANGES = {
    "`A` of node 1": change_one_entry,
    "`lower` of node 4": lambda problem: problem["node"][4].update(lower=-0.4),
    "`target` of nodes 0, 1": lambda problem: problem["problem"].update(target=np.ones(6)),
    "nodes, from 5 to 6": lambda problem: problem["node"].append({"kind": "zero"}),
    "the graph": lambda problem: problem.update(graph={"kind": "path"}),
    "the schedule": lambda problem: problem.update(schedule={"kind": "cyclic"}),
    "the method": lambda problem: problem["solver"].update(method="accelerated"),
}


@pytest.mark.parametrize("words", CHANGES)
def test_changed_problem_is_refused_and_nothing_is_lost(path, whole, words):
    problem, before = config("dykstra"), path.read_bytes()
    CHANGES[words](problem)
    with pytest.raises(mpidyk.ConfigError, match=words):
        resume(problem, path)
    assert path.read_bytes() == before and len(checkpoints(path)) == 2


def test_solved_run_is_left_as_it_is(path):
    interrupt(to_tolerance(), path, 3)
    solved = resume(to_tolerance(), path)
    assert solved.status == "solved"
    before = path.read_bytes()
    assert_same_run(resume(to_tolerance(1e-3), path), solved)
    changed = to_tolerance()
    change_one_entry(changed)
    with pytest.raises(mpidyk.ConfigError, match="`A` of node 1"):
        resume(changed, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_tighter_tolerance_goes_on_from_the_solution(path):
    rough = resume(to_tolerance(1e-5), path)
    interrupt(to_tolerance(), path, 2)
    fine, cold = resume(to_tolerance(), path), mpidyk.solve(to_tolerance())
    assert fine.status == "solved" and fine.accuracy <= 1e-8 < rough.accuracy
    assert fine.trace["accuracy"][0] < 0.01 * cold.trace["accuracy"][0]
    assert mpidyk.load(path.with_name("run.1.h5")).accuracy == rough.accuracy


def test_checkpoints_can_be_turned_off_even_for_an_interrupt(path):
    problem = config() | {"output": {"checkpoint_every": np.inf}}
    mpidyk.solve(problem, output=path)
    assert list(path.parent.iterdir()) == [path]
    interrupt(problem, path, 4)
    assert mpidyk.load(path).status == "interrupted" and not list(path.parent.glob("*.checkpoints"))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_files_that_this_process_has_open_are_not_taken_for_damaged(path, mode):
    problem = config(tolerance=1e-3, max_cycles=5000)
    interrupt(problem, path, 2)
    with h5py.File(path, mode), h5py.File(next(path.parent.rglob("shared.h5"))):
        assert mpidyk.load(path).cycles == 2
        assert mpidyk.solve(problem, output=path, resume=True).status == "solved"
    with h5py.File(path, mode):
        inode = path.stat().st_ino
        assert mpidyk.solve(problem, output=path, resume=True).status == "solved"
        assert list(path.parent.iterdir()) == [path] and path.stat().st_ino == inode


def test_warm_start_reaches_the_moved_optimum_sooner(path, monkeypatch):
    monkeypatch.setattr(duals, "CHUNK", 4)
    target = np.linspace(-3, 5, 8)

    def problem(target, **solver):
        nodes = [{"kind": "box", "upper": 2.0}, {"kind": "zero"}, {"kind": "l1"}]
        solver |= {"method": "dykstra", "tolerance": 1e-9}
        return {"problem": {"target": target}, "node": nodes, "solver": solver}

    mpidyk.solve(problem(target), output=path)
    target = 1.01 * target
    warm = mpidyk.solve(problem(target, warm_start=str(path)), output=path)
    shrunk = np.sign(target) * np.maximum(np.abs(target) - 1, 0)
    assert warm.x == pytest.approx(np.minimum(shrunk, 2), abs=1e-7)
    assert warm.cycles < mpidyk.solve(problem(target)).cycles


@pytest.mark.parametrize("method", ["dykstra", "accelerated"])
@pytest.mark.parametrize("cuts", [{}, {"cuts": 5}])
def test_warm_start_keeps_the_answer_of_a_steep_oracle(path, method, cuts):
    fit = {"kind": "least_squares", "A": [[3.0, 0.0], [0.0, 2.0]], "y": [1.0, 1.0]}
    problem = {"problem": {"target": [7.0, 8.0]}, "node": [fit | {"use": "subgradient"}] * 2}
    mpidyk.solve(problem | {"solver": {"tolerance": 1e-12}}, output=path)
    warm = mpidyk.solve(problem | {"solver": {"method": method, "warm_start": str(path)} | cuts})
    assert warm.x == pytest.approx([13 / 19, 12 / 9], abs=1e-7)
    assert warm.status == "solved" and warm.cycles <= 2


def test_warm_start_from_another_problem_is_refused(path, whole):
    problem = config(warm_start=str(path))
    with pytest.raises(mpidyk.ConfigError, match="5 nodes and this problem has 4"):
        mpidyk.solve(problem | {"node": problem["node"][:4]})
    with pytest.raises(mpidyk.ConfigError, match="3 variables"):
        mpidyk.solve(problem | {"problem": {"shape": 3}, "node": [{"kind": "l1"}] * 5})
    with h5py.File(path, "a") as file:
        del file["duals"]
    with pytest.raises(mpidyk.ConfigError, match="no duals"):
        mpidyk.solve(problem)
