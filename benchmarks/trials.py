"""What happens inside a measured job: one solver on one race, at a tolerance given or sought."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, nan
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import published
from races import RACES, Race

MAKERS = RACES | published.PUBLISHED
OURS = "mpidyk"
MOST_DIGITS = 12
PATIENCE = 5.0
"""Seconds after which a measurement is not repeated. Beside so long a solve, start-up is slight."""


class Entry(NamedTuple):
    name: str
    """A key of MAKERS, or a QP."""
    seed: int
    scale: float
    solver: str = OURS
    split: int = 2
    """1 puts each function in one node."""
    digits: int | None = None
    """Of the tolerance. None is mpidyk's default."""
    seeks: bool = False
    """Whether to seek the loosest tolerance that is accurate enough, starting from `digits`."""
    optimum: str | None = None
    """Its file."""

    def race(self) -> Race:
        if self.name not in MAKERS:
            return published.program(self.name, self.split)
        race = MAKERS[self.name](self.seed, self.scale)
        return replace(race, config=race.unsplit) if self.split == 1 else race


@dataclass(frozen=True)
class Outcome:
    status: str
    digits: int | None = None
    seconds: float = inf
    error: float = nan
    cycles: int = 0
    cycle_seconds: float = nan
    process_seconds: float = nan
    megabytes: float = nan

    @property
    def is_solved(self) -> bool:
        return self.status == "solved"


def _solver(entry: Entry, race: Race, settings: dict[str, Any]) -> Callable[..., Any]:
    """A function of the tolerance that gives x, and an outcome without its time and error."""
    if entry.solver != OURS:
        peer = race.makers[entry.solver]()
        return lambda tolerance: (peer(tolerance), Outcome("solved"))
    import mpidyk

    def solve(**tolerance: float) -> tuple[np.ndarray, Outcome]:
        result = mpidyk.solve(race.config | {"solver": settings | tolerance})
        cycle = result.solve_seconds / max(result.cycles, 1)
        return result.x, Outcome(result.status, cycles=result.cycles, cycle_seconds=cycle)

    return solve


def _timed(work: Callable[[], Any], ranks: int) -> tuple[Any, float]:
    """All ranks start together and get the slowest one's time, so that they decide alike."""
    if ranks > 1:
        from mpi4py.MPI import COMM_WORLD as comm

        comm.Barrier()
    start = perf_counter()
    value, seconds = work(), perf_counter() - start
    return value, comm.allreduce(seconds, max) if ranks > 1 else seconds


def _loosest(attempt: Callable[[int], Outcome], digits: int) -> Outcome:
    best = attempt(digits)
    if best.is_solved:
        while best.digits > 1 and (looser := attempt(best.digits - 1)).is_solved:
            best = looser
    while best.status == "inaccurate" and best.digits < MOST_DIGITS:
        best = attempt(best.digits + 1)
    return best


def _trial(entry: Entry, ranks: int, repeats: int, settings: dict[str, Any]) -> Outcome:
    try:
        race = entry.race()
        solve = _solver(entry, race, settings)
    except ModuleNotFoundError as missing:
        return Outcome(f"{missing.name} is not installed")

    def attempt(digits: int | None) -> Outcome:
        tolerance = {} if digits is None else {"tolerance": float(f"1e-{digits}")}
        (x, outcome), seconds = _timed(lambda: solve(**tolerance), ranks)
        outcome = replace(outcome, digits=digits, seconds=seconds)
        if entry.optimum is None:
            return outcome
        error = inf if x is None else race.error(x, np.load(entry.optimum))
        is_off = outcome.is_solved and not error <= race.accuracy
        return replace(outcome, error=error, status="inaccurate" if is_off else outcome.status)

    first = _loosest(attempt, entry.digits or 1) if entry.seeks else attempt(entry.digits)
    runs = [first] if first.seconds > PATIENCE or not repeats else []
    while len(runs) < repeats and sum(run.seconds for run in runs) < PATIENCE:
        runs.append(attempt(first.digits))
    worst = max(runs, key=lambda run: run.error)
    return replace(worst, seconds=median(run.seconds for run in runs))


def run(entries: list[Any], ranks: int, repeats: int, settings: dict[str, Any]) -> list[Outcome]:
    """Each entry is solved once to warm up, and then `repeats` times."""
    with warnings.catch_warnings(action="ignore"):
        return [_trial(Entry(*entry), ranks, repeats, settings) for entry in entries]


def save_optima(entries: list[Any]) -> ModuleNotFoundError | None:
    """Returns the lack of a peer that one of them needs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            for entry in map(Entry._make, entries):
                np.save(entry.optimum, entry.race().optimum)
    except ModuleNotFoundError as lack:
        return lack
    return None
