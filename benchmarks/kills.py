"""SIGKILL runs at random moments, resume them, and check where they end.

    python benchmarks/kills.py [--kills 200] [--seed 0]

Each run saves after every cycle, so most kills fall inside a write. After each kill the
result must still be readable, and the next start must not fall back behind it. In the end the run
must reach the planted optimum, with the very bits of a run that was never killed. Linux only.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

import mpidyk

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import launch

RANKS, NODES, SIZE, KILLS_A_RUN = 2, 12, 200, 10
METHODS = ("dykstra", "accelerated")


def plant(folder: Path) -> np.ndarray:
    """Halfspaces that all touch the optimum, and a target in their normal cone there."""
    rng = np.random.default_rng(0)
    optimum, normals = rng.normal(size=SIZE), rng.normal(size=(NODES, SIZE))
    normals += 2 * rng.normal(size=SIZE)
    text = f"problem.target = {(optimum + rng.uniform(1, 2, NODES) @ normals).tolist()}\n"
    text += "solver.tolerance = 1e-11\n"
    for a in normals:
        text += f'[[node]]\nkind = "halfspace"\na = {a.tolist()}\nb = {a @ optimum}\n'
    (folder / "planted.toml").write_text(text)
    return optimum


def command(method: str, output: Path) -> list[str]:
    config = output.parents[1] / "planted.toml"
    return ["-m", "mpidyk", str(config), f"--set=solver.method={method}", f"--output={output}"]


def assert_goes_on(earlier: mpidyk.Result | None, later: mpidyk.Result) -> None:
    """Cycles that were done again would show other times."""
    assert later.trace["cycle"].tolist() == list(range(1, later.cycles + 1))
    if earlier:
        assert np.array_equal(later.trace["seconds"][: earlier.cycles], earlier.trace["seconds"])


def finish(method: str, output: Path) -> mpidyk.Result:
    earlier = mpidyk.load(output) if output.exists() else None
    done = launch.mpirun(RANKS, *command(method, output), "--resume")
    assert (done.returncode, done.stderr) == (0, ""), done
    assert [path.name for path in output.parent.iterdir()] == [output.name]
    result = mpidyk.load(output)
    assert_goes_on(earlier, result)
    return result


def stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def is_writing_checkpoint(output: Path) -> bool:
    with suppress(OSError):
        return any("-old-" not in path.name for path in output.parent.glob("*/*.partial"))
    return False


def wait_until(condition, job) -> None:
    deadline = time.monotonic() + 60
    while not condition() and job.poll() is None:
        assert time.monotonic() < deadline, "the run makes no progress"
        time.sleep(0.001)


def python_processes(job) -> list[int]:
    found = []
    for pid in launch.processes(job):
        with suppress(OSError):
            if Path(f"/proc/{pid}/cmdline").read_text().startswith(sys.executable + "\0"):
                found.append(pid)
    return found


def kill_once(method: str, output: Path, rng: random.Random, tally: Counter) -> bool:
    """False if the run was solved first."""
    earlier, before = mpidyk.load(output) if output.exists() else None, stamp(output)
    arguments = (*command(method, output), "--resume", "--set=output.checkpoint_every=0")
    job = launch.start(RANKS, *arguments)
    try:
        moment = rng.choices(["start-up", "any", "checkpoint"], [1, 5, 4])[0]
        if moment == "start-up":
            time.sleep(rng.uniform(0.1, 0.8))
        else:
            wait_until(lambda: stamp(output) != before, job)
        ranks, is_whole = python_processes(job), rng.random() < 0.5
        family = launch.processes(job)
        if moment == "checkpoint":
            wait_until(lambda: is_writing_checkpoint(output), job)
        time.sleep(rng.uniform(0, 0.004 if moment == "checkpoint" else 0.05))
        is_whole, was_running = is_whole or not ranks, job.poll() is None
        for pid in reversed(family) if is_whole else [rng.choice(ranks)]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    finally:
        done = launch.finish(job, timeout=30)
    assert "warning" not in done.stderr, done.stderr
    if earlier or output.exists():
        result = mpidyk.load(output)
        assert_goes_on(earlier, result)
        if result.status == "solved":
            return False
    assert was_running, done
    tally["kills"] += 1
    tally["  of the whole job" if is_whole else "  of one rank"] += 1
    tally["  inside a checkpoint's write"] += is_writing_checkpoint(output)
    tally["  inside the result's write"] += any(output.parent.glob("*.partial"))
    return True


def campaign(folder: Path, kills: int, seed: int, kills_a_run: int = KILLS_A_RUN) -> Counter:
    def output(name: str) -> Path:
        (folder / name).mkdir()
        return folder / name / "run.h5"

    optimum, rng, tally = plant(folder), random.Random(seed), Counter()
    unbroken = {method: finish(method, output(method)) for method in METHODS}
    while tally["kills"] < kills:
        method, path = METHODS[tally["runs"] % 2], output(str(tally["runs"]))
        for _ in range(min(kills_a_run, kills - tally["kills"])):
            if not kill_once(method, path, rng, tally):
                break
        result = finish(method, path)
        assert np.abs(result.x - optimum).max() < 1e-6
        assert result.x.tobytes() == unbroken[method].x.tobytes()
        assert np.array_equal(result.trace["gap"], unbroken[method].trace["gap"])
        tally["runs"] += 1
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tally = campaign(Path(folder), args.kills, args.seed)
    runs = tally.pop("runs")
    for label, count in tally.items():
        print(f"{label:<32}{count:>5}")
    print(f"All {runs} runs ended at the optimum, with the bits of an unbroken run.")


if __name__ == "__main__":
    main()
