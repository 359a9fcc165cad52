"""What the benchmarks share: options, runs in processes of their own, medians and tables."""

import argparse
import json
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from math import nan
from pathlib import Path
from statistics import median
from typing import Any

import worker

import mpidyk

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import launch  # noqa: E402

_ENVIRONMENT = {
    # Each solver chooses its own number of threads, unless the user has.
    "OPENBLAS_NUM_THREADS": os.getenv("OPENBLAS_NUM_THREADS", ""),
    # Without cached bytecode, a short run would mostly time Python's compiler.
    "PYTHONDONTWRITEBYTECODE": "",
}


@contextmanager
def on_one_core() -> Iterator[None]:
    """For the jobs that start meanwhile."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


class Failure(Exception):
    """A run crashed, ran out of time or gave a wrong answer, or its data are missing."""


@dataclass(frozen=True)
class Run:
    process_seconds: float
    rank_megabytes: list[float]
    values: list[Any]
    """What each rank returned, in no particular order."""
    solve_seconds: float = nan
    cycles: int = 0
    error: float = nan
    result: Any = None
    """mpidyk's."""

    @property
    def megabytes(self) -> float:
        return sum(self.rank_megabytes)


@dataclass(frozen=True)
class Bench:
    """The options of a benchmark, and a scratch folder for its files."""

    options: argparse.Namespace
    folder: Path

    def size(self, full: Any, small: Any) -> Any:
        return small if self.options.small else full

    def call(self, function: Callable[..., Any], ranks: int = 1, /, **arguments: Any) -> Run:
        """Call a module's function on each rank of a new job. One rank has no launcher."""
        name = Path(function.__code__.co_filename).stem, function.__name__
        with tempfile.TemporaryDirectory(dir=self.folder) as reports:
            command = worker.__file__, *name, json.dumps(arguments, default=str), reports
            start = time.perf_counter()
            job = launch.start(ranks if ranks > 1 else None, *command, env=_ENVIRONMENT)
            try:
                done = launch.finish(job, self.options.timeout)
            except TimeoutError:
                raise Failure(f"no end within {self.options.timeout:g} s") from None
            seconds = time.perf_counter() - start
            found = [pickle.loads(path.read_bytes()) for path in Path(reports).iterdir()]
        sys.stderr.write(done.stderr)
        if done.returncode or len(found) != ranks:
            raise Failure(f"exit code {done.returncode}")
        return Run(seconds, [peak / 1e6 for _, peak in found], [value for value, _ in found])

    def solve(self, config: Path, ranks: int, *, one_core: bool = False, **solver: Any) -> Run:
        """Run mpidyk's command line; `solver` overrides keys of [solver]."""
        output = self.folder / "result.h5"
        output.unlink(missing_ok=True)
        arguments = [str(config), f"--output={output}", "--overwrite", "--quiet"]
        arguments += [f"--set=solver.{key}={value}" for key, value in solver.items()]
        with on_one_core() if one_core else nullcontext():
            run = self.call(worker.command_line, ranks, arguments=arguments)
        if not output.exists():
            raise Failure(f"no result, exit code {run.values[0]}")
        result = mpidyk.load(output)
        return replace(run, solve_seconds=result.solve_seconds, cycles=result.cycles, result=result)

    def medians(self, measure: Callable[[], Run]) -> Run:
        """Median times, cycles and memory over the repeats, with the worst error."""
        runs = [measure() for _ in range(self.options.repeats)]
        peaks = zip(*(sorted(run.rank_megabytes) for run in runs), strict=True)
        return replace(
            runs[-1],
            process_seconds=median(run.process_seconds for run in runs),
            solve_seconds=median(run.solve_seconds for run in runs),
            cycles=round(median(run.cycles for run in runs)),
            rank_megabytes=[median(peak) for peak in peaks],
            error=max(run.error for run in runs),
        )


def figure(value: Any) -> str:
    """Three digits of a float, and all of a whole number."""
    if isinstance(value, float) and not 999.5 <= abs(value) < 1e9:
        return f"{value:.3g}"
    return f"{value:,.0f}" if isinstance(value, int | float) else str(value)


def table(title: str, *headings: str) -> None:
    print(f"\n{title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells: Any) -> None:
    print("|", " | ".join(map(figure, cells)), "|", flush=True)


def parser(
    doc: str, rows: Iterable[str], repeats: int = 3, timeout: float = 300
) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, names = made.add_argument, list(rows)
    add(
        "--only",
        "--rows",
        dest="rows",
        nargs="+",
        choices=names,
        default=names,
        help="the parts to run (%(default)s)",
    )
    add("--small", action="store_true", help="reduced sizes, to try the benchmark out")
    add("--repeats", type=_count, default=repeats, help="runs behind a median (%(default)s)")
    add("--timeout", type=float, default=timeout, help="seconds for one run (%(default)s)")
    return made


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number of 1 or more")
    return int(text)


def run_rows(options: argparse.Namespace, rows: Mapping[str, Callable[[Bench], None]]) -> int:
    """Measure the chosen rows, going on after a failure. Returns the exit code."""
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options, Path(folder))
        bench.call(worker.warm_caches)
        for name in options.rows:
            try:
                rows[name](bench)
            except Failure as failure:
                failures += 1
                print(f"\n**{name} FAILED: {failure}**\n", flush=True)
    return int(failures > 0)
