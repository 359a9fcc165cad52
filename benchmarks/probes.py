"""Measurements that are taken inside a job, and node functions that take their time."""

import random
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import mpidyk
from mpidyk.arrays import Array

RING, RING_SIZE = 8, 10


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def edge_step(size: int, times: int) -> tuple[float, float, float]:
    """On 2 ranks: seconds for an edge step, for a Sendrecv and one pass, and the step's error."""
    from mpi4py.MPI import COMM_WORLD as mpi

    from mpidyk.network.averaging import Averaging
    from mpidyk.network.comm import world
    from mpidyk.network.graphs import neighbours_of
    from mpidyk.network.layout import Layout
    from mpidyk.network.routes import Traffic
    from mpidyk.network.schedules import Block, Schedule

    layout, edges = Layout(world(), np.arange(2), size, {mpi.rank: None}), [(0, 1)]
    step = Averaging(layout, neighbours_of(edges), None, Schedule(), Traffic()).prepare(
        Block(edges)
    )
    both, other = np.random.default_rng(0).random((2, size)), 1 - mpi.rank
    x, inbox = both[mpi.rank].copy(), np.zeros(size)
    step(x)
    error = float(np.abs(x - both.mean(axis=0)).max())

    def bare() -> None:
        mpi.Sendrecv(x, other, 0, inbox, other, 0)
        np.add(x, inbox, out=x)

    ours, theirs = [], []
    for _ in range(times):
        for work, seconds in ((lambda: step(x), ours), (bare, theirs)):
            mpi.Barrier()
            seconds.append(_seconds(work))
    return median(ours), median(theirs), error


def row_sweep(points: int, sweeps: int, times: int) -> list[tuple[int, float]]:
    """Rows and seconds a row: for all triangle inequalities, then for those that bind."""
    from mpidyk.examples.data import noisy_distances, triangle_rows
    from mpidyk.functions.catalogue.polyhedron import Polyhedron
    from mpidyk.functions.kernels import sweep_rows

    matrix, target, found = triangle_rows(points), noisy_distances(points), []
    count = matrix.shape[0]
    rows = Polyhedron(matrix, np.full(count, -np.inf), np.zeros(count)).rows
    for _ in range(2):
        squares, seconds = rows.squares(1.0), []
        for _ in range(times):
            x, y, start = target.copy(), np.zeros(rows.b.size), time.perf_counter()
            # No error is below this accuracy, so the whole budget of visits is spent.
            sweep_rows(rows, squares, 1.0, x, y, -1.0, sweeps)
            seconds.append(time.perf_counter() - start)
        found.append((y.size, median(seconds) / (sweeps * y.size)))
        rows = rows.take(np.flatnonzero(y))
    return found


def projections(times: int) -> list[tuple[str, int, float]]:
    """For each of some sets: its name, and the cycles and milliseconds of a call."""
    generator, found = np.random.default_rng(0), []
    target, A = 2 * generator.normal(size=10), generator.normal(size=(8, 10))
    box, ball = {"kind": "box", "lower": -1.0, "upper": 1.0}, {"kind": "ball", "radius": 2.5}
    sets = {
        "a box": [box],
        "a simplex": [{"kind": "simplex"}],
        "a box and a halfspace": [box, {"kind": "halfspace", "a": target, "b": 1.0}],
        "a box and a ball": [box, ball],
        "a ball and the monotone cone": [ball, {"kind": "monotone"}],
        "a polyhedron of 8 rows": [{"kind": "polyhedron", "A": A, "upper": 1.0}],
    }
    for name, nodes in sets.items():
        solve = partial(mpidyk.solve, {"problem": {"target": target}, "node": nodes})
        result = solve()
        assert result.status == "solved", result
        found.append((name, result.cycles, 1e3 * median(_seconds(solve) for _ in range(times))))
    return found


def penalty_path(kind: str, ridge: float, shape: list[int]) -> list[tuple[int, float]]:
    """Cycles and seconds for 20 falling 1-norm penalties: from cold, and each from the last."""
    generator = np.random.default_rng(0)
    A = generator.normal(size=shape)
    y = A[:, : shape[1] // 10].sum(axis=1) + generator.normal(size=len(A))
    y = y if kind == "least_squares" else np.sign(y)
    largest = np.abs(y @ A).max() / (2 if kind == "logistic" else 1)
    loss = {"kind": kind, "A": A, "y": y, "split": "ranks"}

    def follow(steps: int, warm: bool) -> tuple[int, float]:
        solver, cycles, start = {}, 0, time.perf_counter()
        for penalty in largest * np.geomspace(0.9, 0.01, steps):
            nodes = [loss, {"kind": "l1", "scale": penalty}]
            result = mpidyk.solve({"problem": {"weight": ridge}, "node": nodes, "solver": solver})
            assert result.status == "solved", result
            solver, cycles = {"warm_start": result} if warm else {}, cycles + result.cycles
        return cycles, time.perf_counter() - start

    follow(2, warm=True)
    return [follow(20, warm) for warm in (False, True)]


def set_up_and_cycle(nodes: int, method: str, cycles: int) -> tuple[float, float]:
    """Seconds for all of `mpidyk.solve` but its cycles, and for a cycle. Imports are left out."""
    solver = {"method": method, "tolerance": 0, "max_cycles": cycles}
    mpidyk.solve({"planted": {"experiment": 1, "nodes": 20}, "solver": solver})
    start = time.perf_counter()
    trace = mpidyk.solve({"planted": {"experiment": 1, "nodes": nodes}, "solver": solver}).trace
    whole, cycle = time.perf_counter() - start, np.diff(trace["seconds"]).mean()
    assert trace["cycle"][-1] == cycles and trace["distance"][-1] < trace["distance"][0]
    return whole - cycles * cycle, cycle


def graph_set_up(nodes: int, ranks: int) -> tuple[float, float]:
    """Seconds for what one of so many ranks works out of the graph, for a sweep and for a schedule.

    SciPy's import is in the first, as in a run that needs it for nothing else.
    """
    from mpidyk.network import graphs
    from mpidyk.network.schedules import Schedule, Timetable

    own, start = range(nodes // ranks), time.perf_counter()
    edges = graphs.fast_mixing(nodes)
    graphs.spanning_forest(range(nodes), graphs.neighbours_of(edges), own)
    return time.perf_counter() - start, _seconds(lambda: Timetable(Schedule(), nodes, edges, own))


def ring(kind: str, method: str, delays: list[Callable[[], float]], seed: int) -> dict[str, Any]:
    """Node i has a_i/2 |x - c_i|^2, and sleeps in each step for as long as its delay says."""
    generator = np.random.default_rng(seed)
    scales, centres = generator.uniform(0.1, 1, RING), generator.normal(size=(RING, RING_SIZE))

    def node(scale: float, centre: Array, delay: Callable[[], float]) -> dict[str, Any]:
        def prox(u: Array, t: float) -> Array:
            time.sleep(delay())
            return (u + t * scale * centre) / (1 + t * scale)

        def value(x: Array) -> float:
            return scale / 2 * np.sum((x - centre) ** 2)

        return {"kind": "python", "prox": prox, "value": value}

    config = {
        "problem": {"shape": RING_SIZE},
        "node": list(map(node, scales, centres, delays)),
        "graph": {"kind": "ring"},
        "schedule": {"kind": kind},
        "solver": {"method": method},
    }
    result, answer = mpidyk.solve(config), scales @ centres / (1 + scales.sum())
    return {
        "solved": result.status == "solved",
        "error": float(np.linalg.norm(result.x - answer) / np.linalg.norm(answer)),
        "seconds": result.solve_seconds,
        "steps": result.nodes["steps"],
    }


def ring_with_slow_node(kind: str, method: str, delay: float, slowdown: float) -> dict[str, Any]:
    return ring(kind, method, [lambda: slowdown * delay] + [lambda: delay] * (RING - 1), seed=0)


def rings_with_random_delays(seeds: list[int], delay: float) -> list[dict[str, Any]]:
    """One step in five sleeps, for a time whose mean differs from node to node."""

    def delays(seed: int) -> list[Callable[[], float]]:
        draw = random.Random(seed)
        means = [draw.uniform(0, 2 * delay) for _ in range(RING)]
        return [lambda m=m: m * draw.expovariate(1) * (draw.random() < 0.2) for m in means]

    return [ring("async", "dykstra", delays(seed), seed) for seed in seeds]
