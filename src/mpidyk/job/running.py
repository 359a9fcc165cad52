"""The steps of a job, in order. h5py is imported only for a job that has files."""

from pathlib import Path
from typing import NamedTuple

from mpidyk.config import Config
from mpidyk.job.monitor import Monitor
from mpidyk.job.starts import warm_start
from mpidyk.job.watcher import Watcher
from mpidyk.network.comm import Comm
from mpidyk.result import Result
from mpidyk.solver.driver import Solver
from mpidyk.storage.trace import Trace


class Destination(NamedTuple):
    name: str
    resume: bool
    overwrite: bool
    inputs: Path
    """The folder that the config's file names are relative to."""


def run_job(
    config: Config, comm: Comm, destination: Destination | None, monitor: Monitor, *, complete: bool
) -> Result:
    """Collective; so are its `ConfigError` and `OutputError`. `complete` asks for x and trace."""
    if destination is None:
        solver = load_solver(config, comm, monitor)
        warm_start(solver, config.warm_start, monitor)
        watcher = Watcher(solver, config, monitor, Trace(solver.columns))
        watcher.run()
        return watcher.result(complete=complete)
    return _run_with_files(config, comm, destination, monitor, complete)


def _run_with_files(
    config: Config, comm: Comm, destination: Destination, monitor: Monitor, complete: bool
) -> Result:
    from mpidyk.job.recorder import Recorder
    from mpidyk.storage.output import Output

    with Output(destination.name, comm, overwrite=destination.overwrite) as output:
        output.claim(monitor.warn, on_every_rank=config.keeps_checkpoints)
        output.refuse_inputs(config.text, destination.inputs)
        solver = load_solver(config, comm, monitor)
        with Trace(solver.columns, spill_to=output.path.parent) as trace:
            recorder = Recorder(solver, config, monitor, trace, output)
            if destination.resume and (finished := recorder.finished_result(complete=complete)):
                return finished
            if not (destination.resume and recorder.resume()):
                warm_start(solver, config.warm_start, monitor)
                recorder.make_way()
            recorder.run()
            return recorder.result(complete=complete)


def load_solver(config: Config, comm: Comm, monitor: Monitor) -> Solver:
    solver = Solver(config.problem, config.settings, comm)
    for warning in config.problem.warnings:
        monitor.warn(warning)
    monitor.begin(solver.describe())
    return solver
