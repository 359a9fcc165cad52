"""Metric repair without writing the rows out, on uniformly random and on noisy Euclidean distances.

Every answer is checked by a full scan that shares no code with the solver's. The size of 3,000
points runs only if `--only` names it.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import Bench, Failure, Run, parser, row, run_rows, table
from numba import njit, prange
from scipy import sparse
from scipy.spatial.distance import squareform

from mpidyk.arrays import Array
from mpidyk.examples.data import noisy_distances, triangle_rows

DATA: dict[str, Callable[[int], Array]] = {
    "uniform": lambda points: np.random.default_rng(0).random(points * (points - 1) // 2),
    "euclidean": noisy_distances,
}


@njit(parallel=True)
def worst_triangle(x: Array) -> float:
    worst = np.zeros(x.shape)
    for i in prange(len(x)):
        for k in range(len(x)):
            for j in range(len(x)):
                worst[i, j] = max(worst[i, j], x[i, j] - x[i, k] - x[k, j])
    return worst.max()


def written(bench: Bench, target: Array, node: str) -> Path:
    np.save(bench.folder / "target.npy", target)
    config = bench.folder / "metric.toml"
    config.write_text(f'[problem]\ntarget = "target.npy"\n[[node]]\nsplit = "ranks"\n{node}\n')
    return config


def solved(bench: Bench, config: Path, ranks: int) -> Run:
    run = bench.medians(lambda: bench.solve(config, ranks, one_core=ranks == 1))
    if run.result.status != "solved":
        raise Failure(f"ended as {run.result.status}")
    return run


def repaired(bench: Bench, name: str, points: int, ranks: int) -> tuple[Run, float]:
    """The run, and the worst violation of its answer."""
    run = solved(bench, written(bench, squareform(DATA[name](points)), 'kind = "metric"'), ranks)
    x = run.result.x
    violation = max(worst_triangle(x), np.abs(x - x.T).max(), np.abs(x.diagonal()).max())
    if violation > 1e-8 * x.max():
        raise Failure(f"a triangle is violated by {violation:.2g}")
    return run, violation


def against_rows(bench: Bench) -> None:
    points = bench.size(300, 30)
    table(
        f"{points} points on 2 ranks, against the rows written out",
        *("Data", "Solve (s)", "With rows (s)", "Ratio", "Ratio of whole runs", "Difference"),
    )
    sparse.save_npz(bench.folder / "rows.npz", triangle_rows(points), compressed=False)
    for name in bench.options.data:
        ours = repaired(bench, name, points, 2)[0]
        node = 'kind = "polyhedron"\nA = "rows.npz"\nupper = 0.0'
        rows = solved(bench, written(bench, DATA[name](points), node), 2)
        seconds = ours.solve_seconds, rows.solve_seconds
        ratios = seconds[1] / seconds[0], rows.process_seconds / ours.process_seconds
        row(name, *seconds, *ratios, np.abs(squareform(ours.result.x) - rows.result.x).max())


def at_size(sizes: tuple[int, int], all_ranks: tuple[int, ...], bench: Bench) -> None:
    points = bench.size(*sizes)
    table(
        f"{points:,} points",
        *("Data", "Ranks", "Cycles", "Solve (s)", "Whole run (s)", "Memory (MB)", "Violation"),
        "Speed-up",
    )
    for name in bench.options.data:
        first = None
        for ranks in all_ranks:
            run, violation = repaired(bench, name, points, ranks)
            gain, first = first / run.solve_seconds if first else "", first or run.solve_seconds
            costs = run.cycles, run.solve_seconds, run.process_seconds, run.megabytes
            row(name, ranks, *costs, violation, gain)


ROWS: dict[str, Callable[[Bench], None]] = {
    "300": against_rows,
    "1000": partial(at_size, (1000, 100), (1, 2)),
    "3000": partial(at_size, (3000, 200), (2,)),
}


def main() -> int:
    import mpidyk.functions.catalogue.metric  # noqa: F401  (compiling is not what is timed)

    options = parser(__doc__, ROWS, repeats=1, timeout=1800)
    options.add_argument("--data", nargs="+", choices=list(DATA), default=list(DATA))
    options.set_defaults(rows=["300", "1000"])
    return run_rows(options.parse_args(), ROWS)


if __name__ == "__main__":
    sys.exit(main())
