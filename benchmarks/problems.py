"""Problems for the command line: their files, and how far an answer is from the right one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import references
from harness import Bench, Failure, Run

from mpidyk.arrays import Array

_STAR = '[graph]\nkind = "star"\n'


@dataclass(frozen=True)
class Problem:
    title: str
    config: Path
    """The data files are beside it."""
    error: Callable[[Array], float]
    accuracy: float = 1e-5

    def attempt(self, bench: Bench, ranks: int, **options: Any) -> Run:
        """One run of mpidyk, with its error."""
        run = bench.solve(self.config, ranks, **options)
        return replace(run, error=self.error(run.result.x))

    def require_solved(self, run: Run) -> Run:
        if not (run.result.status == "solved" and run.error <= self.accuracy):
            raise Failure(
                f"{self.title}: {run.result.status} after {run.cycles} cycles and "
                f"{run.solve_seconds:.3g} s, with the error {run.error:.2g}"
            )
        return run

    def solved(self, bench: Bench, ranks: int, **options: Any) -> Run:
        """Medians of runs that must each end solved, and within the accuracy."""
        return bench.medians(lambda: self.require_solved(self.attempt(bench, ranks, **options)))


def write_config(bench: Bench, name: str, text: str) -> Path:
    config = bench.folder / name / "config.toml"
    config.parent.mkdir(exist_ok=True)
    config.write_text(text)
    return config


def experiment(
    bench: Bench, number: int, size: int, treatment: str, nodes: int = 5, network: str = _STAR
) -> Problem:
    """Built so that the answer is the vector of ones."""
    text = f'[planted]\nexperiment = {number}\ndimension = {size}\ntreatment = "{treatment}"\n'
    text += f"nodes = {nodes}\n{network}"
    return Problem(
        f"Experiment {number}, m = {size:,}",
        write_config(bench, f"experiment{number}_{size}", text),
        lambda x: references.relative(x, np.ones(size)),
    )
