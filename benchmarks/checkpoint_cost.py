"""What saving costs at the default interval, and what a warm start saves.

    [mpirun -n 2] python benchmarks/checkpoint_cost.py [--seconds 60] [--folder DIR]

A save is a checkpoint and the result so far. Each is timed inside the run, since the difference
between two runs' times would drown in noise. The save at the run's end is not counted.
"""

import argparse
import itertools
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import mpidyk
from mpidyk.job.recorder import Recorder
from mpidyk.network.comm import world

COMM = world()


def say(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def timed_problems() -> dict[str, dict]:
    slow = {"method": "dykstra", "tolerance": 0}
    many = [{"kind": "ball", "radius": 1.0 + n / 1e4} for n in range(10_000)]
    return {
        "experiment 3, m = 10": {"planted": {"experiment": 3}, "solver": slow},
        "experiment 4, m = 100,000": {
            "planted": {"experiment": 4, "treatment": "subgradient", "dimension": 100_000},
            "solver": {"tolerance": 0},
        },
        "10,000 nodes": {"problem": {"target": np.arange(5.0)}, "node": many, "solver": slow},
    }


def measure_saving(folder: Path, seconds: float) -> None:
    costs, save = [], Recorder.checkpoint

    def timed(recorder: Recorder) -> None:
        start = time.perf_counter()
        save(recorder)
        costs.append(time.perf_counter() - start)

    Recorder.checkpoint = timed
    say(f"{'problem':<28}{'MB':>8}{'one save, s':>13}{'saving, s':>11}{'share':>8}")
    for number, (name, config) in enumerate(timed_problems().items()):
        output, solver = folder / f"{number}.h5", config["solver"] | {"max_cycles": 10**9}
        costs.clear()
        result = mpidyk.solve(config | {"solver": solver | {"time_limit": seconds}}, output=output)
        saving = sum(costs)
        size = sum(f.stat().st_size for f in max(Path(f"{output}.checkpoints").iterdir()).iterdir())
        # A large state's first save may fall after the run's end, so force some to time them.
        more = {"solver": solver | {"max_cycles": result.cycles + 4}}
        costs.clear()
        mpidyk.solve(
            config | more | {"output": {"checkpoint_every": 0}}, output=output, resume=True
        )
        share = saving / (saving + result.solve_seconds)
        say(f"{name:<28}{size / 1e6:>8.1f}{np.median(costs):>13.3f}{saving:>11.2f}{share:>8.2%}")
    Recorder.checkpoint = save


def moving_problems(rng: np.random.Generator) -> dict[str, tuple[np.ndarray, list[dict]]]:
    noise = rng.uniform(-1, 1, (40, 40))
    rows, samples = rng.normal(size=(200, 50)), rng.normal(size=(500, 30))
    labels = np.sign(samples @ rng.normal(size=30) + 3 * rng.normal(size=500))
    return {
        "nearest correlation": (
            (noise + noise.T) / 2,
            [{"kind": "psd"}, {"kind": "unit_diagonal"}],
        ),
        "polyhedron in 4 parts": (
            rng.normal(size=50),
            [{"kind": "polyhedron", "A": rows, "upper": 1.0, "split": 4}],
        ),
        "logistic in 4 parts": (
            rng.normal(size=30),
            [{"kind": "logistic", "A": samples, "y": labels, "split": 4}],
        ),
    }


def measure_warm_start(folder: Path) -> None:
    rng, output = np.random.default_rng(0), folder / "first.h5"
    say(f"\n{'cycles after a 1% change':<28}{'method':<13}{'tolerance':>9}{'cold':>8}{'warm':>8}")
    for name, (target, nodes) in moving_problems(rng).items():
        step = rng.normal(size=target.shape)
        moved = target + 0.01 * np.linalg.norm(target) / np.linalg.norm(step) * step
        for method, tolerance in itertools.product(("accelerated", "dykstra"), (1e-4, 1e-8)):
            solver = {"method": method, "tolerance": tolerance}
            before = {"problem": {"target": target}, "node": nodes, "solver": solver}
            mpidyk.solve(before, output=output, overwrite=True)
            after = before | {"problem": {"target": moved}}
            cold = mpidyk.solve(after)
            warm = mpidyk.solve(after | {"solver": solver | {"warm_start": output}})
            assert cold.status == warm.status == "solved"
            assert abs(warm.objective - cold.objective) <= 3 * tolerance * abs(cold.objective)
            say(f"{name:<28}{method:<13}{tolerance:>9.0e}{cold.cycles:>8}{warm.cycles:>8}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60, help="of each timed run; 0 skips them")
    parser.add_argument("--folder", help="where to write; default: the temporary folder")
    args = parser.parse_args()
    folder = Path(COMM.bcast(tempfile.mkdtemp(dir=args.folder) if COMM.rank == 0 else None))
    try:
        if args.seconds:
            measure_saving(folder, args.seconds)
        measure_warm_start(folder)
    finally:
        if COMM.rank == 0:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
