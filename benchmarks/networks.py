"""mpidyk on real networks: slow nodes, partial messages, local variables, many nodes and ranks.

The answers are known in closed form, and every run to a tolerance is checked against them.
"""

import sys
from statistics import median
from typing import Any

import harness
import numpy as np
import probes
import problems
import references
from harness import Bench, Failure, row, table
from problems import Problem

RING_ACCURACY = 1e-5


def worst_error(outcomes: list[dict[str, Any]]) -> float:
    if wrong := [o for o in outcomes if not (o["solved"] and o["error"] <= RING_ACCURACY)]:
        raise Failure(f"{len(wrong)} runs missed the answer, the first with {wrong[0]}")
    return max(outcome["error"] for outcome in outcomes)


def slow_node(bench: Bench) -> None:
    delay, slowdown = bench.size(2e-3, 2e-4), 20
    table(
        f"Ring of 8, 8 ranks; a step sleeps {1e3 * delay:g} ms, on node 0 {slowdown} times that",
        *("Schedule", "Method", "Error", "Solve (s)", "Slow node's steps", "Others' fewest steps"),
        "Ratio",
    )
    for kind, method in (
        ("async", "dykstra"),
        ("matchings", "dykstra"),
        ("matchings", "accelerated"),
    ):
        given = {"kind": kind, "method": method, "delay": delay, "slowdown": slowdown}
        outcomes = [
            bench.call(probes.ring_with_slow_node, probes.RING, **given).values[0]
            for _ in range(bench.options.repeats)
        ]
        seconds = median(outcome["seconds"] for outcome in outcomes)
        slow, *others = np.median([outcome["steps"] for outcome in outcomes], axis=0)
        steps = int(slow), int(min(others)), min(others) / slow
        row(kind, method, worst_error(outcomes), seconds, *steps)


def random_delays(bench: Bench) -> None:
    table("Asynchronous runs with random delays", "Ranks", "Solved", "Worst error", "Longest (s)")
    each = bench.size(25, 2)
    for launch, ranks in enumerate((2, 3, 5, 8)):
        seeds = list(range(launch * each, (launch + 1) * each))
        run = bench.call(probes.rings_with_random_delays, ranks, seeds=seeds, delay=1e-3)
        outcomes = run.values[0]
        row(ranks, len(outcomes), worst_error(outcomes), max(o["seconds"] for o in outcomes))


def partial_messages(bench: Bench) -> None:
    size, costs = bench.size(100, 20), []
    table(
        f"The paper's method on experiment 1, m = {size}, on 2 ranks",
        *("coordinates", "Error", "Cycles", "Bytes a cycle", "Share"),
    )
    for share in (1.0, 0.25):
        network = f"[schedule]\ncoordinates = {share}\n"
        problem = problems.experiment(bench, 1, size, "prox", network=network)
        run = problem.require_solved(problem.attempt(bench, 2, method="dykstra"))
        costs.append(run.result.trace["bytes"][-1] / run.result.trace["cycle"][-1])
        row(share, run.error, run.cycles, costs[-1], costs[-1] / costs[0])


def overlapping_norms(bench: Bench, size: int, nodes: int) -> Problem:
    """l1 norms of overlapping ranges: an entry shrinks by the sum of its holders' scales."""
    text, shrinkage = '[problem]\ntarget = "target.npy"\n', np.zeros(size)
    for node in range(nodes):
        start, stop = node * size // nodes, min((node + 1) * size // nodes + size // 1000, size)
        scale = 0.5 if node % 2 else 0.1
        text += f'[[node]]\nkind = "l1"\nscale = {scale}\n'
        text += f"variables = {{start = {start}, stop = {stop}}}\n"
        shrinkage[start:stop] += scale
    config = problems.write_config(bench, "norms", text)
    target = np.random.default_rng(0).normal(size=size)
    np.save(config.with_name("target.npy"), target)
    answer = target - np.clip(target, -shrinkage, shrinkage)
    title = f"{size:,} variables in {nodes} overlapping ranges"
    return Problem(title, config, lambda x: references.relative(x, answer))


def local_variables(bench: Bench) -> None:
    problem = overlapping_norms(bench, bench.size(10**7, 10**5), nodes=8)
    table(problem.title, "Ranks", "Error", "Cycles", "Solve (s)", "Largest rank (MB)", "All (MB)")
    for ranks in (1, 2, 4):
        run = problem.solved(bench, ranks)
        row(ranks, run.error, run.cycles, run.solve_seconds, max(run.rank_megabytes), run.megabytes)


def many_nodes(bench: Bench) -> None:
    table(
        "Experiment 1 on the default graph, 20 cycles on 2 ranks",
        *("Method", "Nodes", "Set-up (s)", "A cycle (s)"),
    )
    for method in ("accelerated", "dykstra"):
        costs = []
        for nodes in bench.size((1000, 10_000), (30, 300)):
            runs = [
                bench.call(probes.set_up_and_cycle, 2, nodes=nodes, method=method, cycles=20)
                for _ in range(bench.options.repeats)
            ]
            costs.append(np.median([np.max(run.values, axis=0) for run in runs], axis=0))
            row(method, nodes, *costs[-1])
        row(method, "growth", *costs[1] / costs[0])


def graph_work(bench: Bench) -> None:
    nodes = bench.size(100_000, 6000)
    table(f"A rank's work on the graph of {nodes:,} nodes", "Ranks", "Tree (s)", "Schedule (s)")
    for ranks in (1, 2, 1000):
        runs = [
            bench.call(probes.graph_set_up, nodes=nodes, ranks=ranks).values[0]
            for _ in range(bench.options.repeats)
        ]
        row(ranks, *np.median(runs, axis=0))


def many_ranks(bench: Bench) -> None:
    ranks = bench.size(32, 6)
    problem = problems.experiment(bench, 4, 10, "subgradient", nodes=ranks, network="")
    table(f"{problem.title}, a node a rank", "Ranks", "Error", "Cycles", "Solve (s)", "Process (s)")
    run = problem.require_solved(problem.attempt(bench, ranks))
    row(run.result.ranks, run.error, run.cycles, run.solve_seconds, run.process_seconds)


ROWS = {
    "slow": slow_node,
    "delays": random_delays,
    "bytes": partial_messages,
    "local": local_variables,
    "nodes": many_nodes,
    "graph": graph_work,
    "ranks": many_ranks,
}

if __name__ == "__main__":
    sys.exit(harness.run_rows(harness.parser(__doc__, ROWS, timeout=600).parse_args(), ROWS))
