"""Start Python under the real `mpirun`, of MPICH or of Open MPI."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

# Open MPI reads these, and MPICH ignores them.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP_", "SLURM_PROCID", "HYDI_")


@cache
def launcher():
    """The `mpirun` beside this Python, else the one on the PATH, else None."""
    return shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")


def environment(extra=None):
    """This process's environment, without the signs that it is itself part of a job."""
    own = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
    # Compiling the package anew in every rank would double the time that a job takes to start.
    own.pop("PYTHONDONTWRITEBYTECODE", None)
    return own | OPEN_MPI | {"OPENBLAS_NUM_THREADS": "1"} | (extra or {})


def start(ranks, *python_args, cwd=None, env=None):
    """Start a job and return its `Popen`. With `ranks=None` there is no launcher."""
    command = [sys.executable, *map(str, python_args)]
    if ranks is not None:
        if launcher() is None:
            raise FileNotFoundError("no mpirun: install mpidyk[mpich], or put one on the PATH")
        command = [launcher(), "-n", str(ranks), *command]
    return subprocess.Popen(
        command,
        cwd=cwd,
        env=environment(env),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(job, timeout=120):
    """Wait for a started job. Past the timeout, kill all of it and raise `TimeoutError`."""
    try:
        stdout, stderr = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(job)
        stdout, stderr = job.communicate()
        raise TimeoutError(f"{job.args} ran past {timeout} s\n{stdout}\n{stderr}") from None
    except BaseException:
        kill(job)
        raise
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)


def mpirun(ranks, *python_args, cwd=None, timeout=120, env=None):
    """Run `python *python_args` on `ranks` ranks; `env` is added to the environment."""
    return finish(start(ranks, *python_args, cwd=cwd, env=env), timeout)


def processes(job):
    """The ids of the job's process and its descendants, parents first."""
    children = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            parent = int(stat.read_text().rpartition(")")[2].split()[1])
            children.setdefault(parent, []).append(int(stat.parent.name))
    family = [job.pid]
    for pid in family:
        family += children.get(pid, [])
    return family


def kill(job):
    """SIGKILL the launcher and every rank, which may each have a process group of its own."""
    if job.poll() is None:
        for pid in processes(job):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
