"""What can be known of the launcher without starting MPI."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
_PROGRAMS = ("mpirun", "mpiexec", "prterun", "orterun")


def rank() -> int:
    names = _RANK_VARIABLES + (("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ())
    return next((int(value) for name in names if (value := os.getenv(name, "")).isdigit()), 0)


def on_terminal() -> bool:
    """Whether a person sees stdout. Under MPICH it is always a pipe, under Open MPI never."""
    if os.getenv("TERM") == "dumb":
        return False
    if not any(name in os.environ for name in _RANK_VARIABLES):
        return sys.stdout is not None and sys.stdout.isatty()
    with suppress(OSError, ValueError):
        if Path("/proc/self/fd/1").is_file():
            return False
        process = Path("/proc", str(os.getppid()))
        while not (process / "comm").read_text().startswith(_PROGRAMS):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        return str((process / "fd/1").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False
