"""`mpidyk paper`: run the paper's four experiments and draw their figures."""

import argparse
import math
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpidyk import console
from mpidyk.analysis import canvas, formats
from mpidyk.analysis.experiments import CASES, Case, paper_figures
from mpidyk.analysis.runs import load_runs
from mpidyk.analysis.summary import summarize_run
from mpidyk.api import solve
from mpidyk.cli.guard import guarded
from mpidyk.config import read_config
from mpidyk.errors import ConfigError
from mpidyk.examples import write_example
from mpidyk.network.comm import Comm
from mpidyk.result import STATUSES, Result

ACCELERATED_CYCLES = 150


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where the results and figures go")
    add("--seed", type=int, default=0, help="of the random problems (default: 0)")


def run(args: argparse.Namespace) -> int:
    return guarded(lambda comm: _reproduce(args.folder, args.seed, comm))


def case_config(case: Case, seed: int) -> dict[str, Any]:
    """The bundled example; accelerated, it keeps the star and gives up the written-out blocks."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_example(f"experiment{case.experiment}_{case.treatment}", folder)
        config = tomllib.loads(path.read_text(encoding="utf-8"))
    config["planted"]["seed"] = seed
    config["output"]["checkpoint_every"] = math.inf
    if case.method == "accelerated":
        del config["schedule"]
        config["solver"].update(method=case.method, max_cycles=ACCELERATED_CYCLES)
    return config


def _reproduce(folder: Path, seed: int, comm: Comm) -> int:
    with comm.agreed():
        configs = {case: case_config(case, seed) for case in CASES}
        read_config(configs[CASES[0]], ranks=comm.size)
        if comm.rank == 0:
            _prepare(folder)
    results = {}
    for number, (case, config) in enumerate(configs.items(), 1):
        if comm.rank == 0:
            console.say(f"[{number}/{len(CASES)}] {case.name}")
        result = results[case] = solve(config, output=folder / f"{case.name}.h5")
        if result.status != "cycle_limit":
            if comm.rank == 0:
                console.complain("error", f"{case.name} ended as {result.status}: {result.message}")
            comm.barrier()
            return STATUSES[result.status].exit_code
    with comm.agreed():
        if comm.rank == 0:
            _present(results, folder)
    return 0


def _prepare(folder: Path) -> None:
    try:
        canvas.require_matplotlib()
    except canvas.MissingPlotExtra as error:
        raise ConfigError(str(error)) from error
    with _writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _present(results: dict[Case, Result], folder: Path) -> None:
    runs = load_runs(list(results.values()), [f"{case.name}.h5" for case in results])
    for line in ["", *formats.as_table([summarize_run(each) for each in runs]).splitlines(), ""]:
        console.say(line)
    for name, figure in paper_figures(dict(zip(results, runs, strict=True))):
        path = folder / f"{name}.png"
        with _writing_in(folder):
            path.write_bytes(canvas.render(figure, "png"))
        console.say(f"Drew {path}")


@contextmanager
def _writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(f"cannot write in {folder}: {error.strerror}; name another") from error
