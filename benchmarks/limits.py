"""mpidyk against the machine's limits: its inner loops, small problems, scaling and large problems.

Runs have 2 ranks and default settings unless a table says otherwise, and each answer is checked
independently. Memory is the sum of the ranks' peaks. Needs the extra `peers`, and MPIDYK_DATA.
"""

import sys
from collections.abc import Callable
from functools import partial

import harness
import probes
import problems
from harness import Bench, Failure, row, table
from problems import Problem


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


def two_ranks(bench: Bench) -> None:
    table(
        "2 ranks against one process on one core",
        *("Problem", "Share of node steps", "One core (s)", "2 ranks (s)", "Speed-up"),
    )
    for problem in (
        problems.logistic(bench, copies=bench.size(10, 2), split=2),
        problems.metric_repair(bench, bench.size(175, 20)),
    ):
        one, two = problem.solved(bench, 1, one_core=True), problem.solved(bench, 2)
        share = one.result.processes["node_seconds"][0] / one.result.solve_seconds
        seconds = one.solve_seconds, two.solve_seconds
        row(problem.title, f"{share:.0%}", *seconds, seconds[0] / seconds[1])


def growth(pair: Callable[[Bench], list[Problem]], bench: Bench) -> None:
    table(
        "At ten times the size",
        *("Problem", "Error", "Cycles", "Solve (s)", "ms a cycle", "Memory (MB)"),
    )
    costs = []
    for problem in pair(bench):
        run = problem.solved(bench, 2)
        costs.append((1e3 * run.solve_seconds / run.cycles, run.megabytes))
        row(problem.title, run.error, run.cycles, run.solve_seconds, *costs[-1])
    row("Growth", "", "", "", *(after / before for before, after in zip(*costs, strict=True)))


def experiments(bench: Bench) -> list[Problem]:
    sizes = bench.size((10**5, 10**6), (100, 1000))
    return [problems.experiment(bench, 4, size, "subgradient") for size in sizes]


def metrics(bench: Bench) -> list[Problem]:
    return [problems.metric_repair(bench, points) for points in bench.size((80, 175), (15, 31))]


def regressions(bench: Bench) -> list[Problem]:
    return [problems.logistic(bench, copies) for copies in (1, 10)]


def large(make: Callable[[Bench], Problem], bench: Bench) -> None:
    """One run, whatever the repeats."""
    problem = make(bench)
    table(
        problem.title,
        *("Status", problem.measure[0].upper() + problem.measure[1:], "Cycles", "Solve (s)"),
        *("Process (s)", "Memory (MB)"),
    )
    run = problem.attempt(bench, 2)
    status = run.result.status
    row(status, run.error, run.cycles, run.solve_seconds, run.process_seconds, run.megabytes)
    problem.require_solved(run)


ROWS = {
    "edge": edge_step,
    "sweep": row_sweep,
    "small": small_problem,
    "ranks": two_ranks,
    "grow-experiment4": partial(growth, experiments),
    "grow-metric": partial(growth, metrics),
    "grow-logistic": partial(growth, regressions),
    "metric300": partial(large, lambda b: problems.metric_repair(b, b.size(300, 40))),
    "bccd16": partial(large, lambda b: problems.correlation(b, b.size("bccd16.mat", "usgs13.csv"))),
}

if __name__ == "__main__":
    sys.exit(harness.run_rows(harness.parser(__doc__, ROWS, timeout=1800).parse_args(), ROWS))
