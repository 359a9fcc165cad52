"""Parts of the benchmark that time mpidyk alone: small problems, warm starts and inner loops."""

from functools import partial

import harness
import probes
from harness import Bench, Failure, row, table


def projections(bench: Bench) -> None:
    table("A warm call of `mpidyk.solve` on 10 variables", "Projection on", "Cycles", "ms")
    for cells in bench.call(probes.projections, times=bench.size(101, 5)).values[0]:
        row(*cells)


def penalty_path(bench: Bench) -> None:
    rows, columns = bench.size((4000, 300), (200, 20))
    table(
        f"A path of 20 penalties on {rows:,} x {columns:,} samples, on 2 ranks",
        *("Loss", "Ridge", "Cold cycles", "Warm cycles", "Cold (s)", "Warm (s)", "Warm / cold"),
    )
    for kind, ridge in (("least_squares", 0.0), ("logistic", 1.0), ("hinge", 1.0)):
        run = bench.call(probes.penalty_path, 2, kind=kind, ridge=ridge, shape=(rows, columns))
        (colds, cold), (warms, warm) = run.values[0]
        row(kind, ridge, colds, warms, cold, warm, warm / cold)


def edge_step(bench: Bench) -> None:
    size = bench.size(10**6, 10**4)
    table("An edge step between 2 ranks", "m", "Step (ms)", "Sendrecv and a pass (ms)", "Ratio")
    run = bench.call(probes.edge_step, 2, size=size, times=101)
    step, bare, error = map(max, zip(*run.values, strict=True))
    if not error < 1e-15:
        raise Failure(f"the step missed the mean by {error:.2g}")
    row(size, 1e3 * step, 1e3 * bare, step / bare)


def row_sweep(bench: Bench) -> None:
    table("100 visits a row, of three entries", "Triangle inequalities", "Rows", "ns a visit")
    times = bench.options.repeats
    run = bench.call(probes.row_sweep, points=bench.size(80, 20), sweeps=100, times=times)
    for label, (count, seconds) in zip(("all", "those that bind"), run.values[0], strict=True):
        row(label, count, 1e9 * seconds)


def small_problem(bench: Bench) -> None:
    cycles = bench.size(1500, 200)
    table(
        "The paper's method on experiment 3, in one process",
        *("Treatment", f"Microseconds a cycle, over {cycles:,}", "Process for 100 cycles (s)"),
    )
    for treatment in ("prox", "subgradient"):
        solve = partial(bench.solve, harness.ROOT / f"configs/experiment3_{treatment}.toml", 1)
        long, short = (bench.medians(partial(solve, max_cycles=n)) for n in (cycles, 100))
        if not abs(long.result.x - 1).max() < abs(short.result.x - 1).max():
            raise Failure("the run does not approach the answer")
        row(treatment, 1e6 * long.solve_seconds / long.cycles, short.process_seconds)
