"""Jobs on several hosts. They take two minutes and need root: set MPIDYK_HOSTS=1 to run them."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import launch
import numpy as np
import pytest
from namespaces import Hosts, lacking

import mpidyk

REASON = lacking() if os.getenv("MPIDYK_HOSTS") else "MPIDYK_HOSTS is not set"
pytestmark = [pytest.mark.launches, pytest.mark.skipif(bool(REASON), reason=str(REASON))]

SOLVE = (sys.executable, "-m", "mpidyk", "config.toml")
IMPATIENT = {"MPIDYK_HOST_TIMEOUT": "5"}
CENTRES = np.arange(6.0)
TARGET = np.linspace(-1, 1, 2000)
ANSWER = (TARGET + CENTRES.sum()) / (1 + CENTRES.size)

NODES = """
import ctypes, os, socket, time

def value(x, centre):
    return ((x - centre) ** 2).sum() / 2

def prox(u, t, centre):
    if os.path.exists("slow"):
        time.sleep(0.05)
    if socket.gethostname() == "host1" and os.path.exists("stuck"):
        os.remove("stuck")
        ctypes.PyDLL(None).sleep(12)  # holds the interpreter's lock
    return (u + t * centre) / (1 + t)
"""


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "target.npy", TARGET)
    text = '[problem]\ntarget = "target.npy"\n[output]\ncheckpoint_every = 0.2\n'
    text += '[solver]\nmethod = "dykstra"\ntolerance = 1e-10\n'
    code = NODES + "from functools import partial\n"
    for k, centre in enumerate(CENTRES):
        code += f"p{k}, v{k} = partial(prox, centre={centre}), partial(value, centre={centre})\n"
        text += f'[[node]]\nkind = "python"\nprox = "nodes.py:p{k}"\nvalue = "nodes.py:v{k}"\n'
    (tmp_path / "nodes.py").write_text(code)
    (tmp_path / "config.toml").write_text(text)
    return tmp_path


@pytest.fixture
def hosts():
    with Hosts(3) as made:
        yield made


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def assert_solved(job, folder):
    done = launch.finish(job)
    assert (done.returncode, done.stderr) == (0, "")
    result = mpidyk.load(folder / "config.h5")
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-7)
    return done


def test_hosts_solve_over_the_network(hosts, folder):
    assert_solved(hosts.start(*SOLVE, cwd=folder), folder)
    cycles = mpidyk.load(folder / "config.h5").cycles
    assert min(map(hosts.received, hosts.names)) > cycles * TARGET.nbytes


@pytest.mark.parametrize(
    ("loss", "lost", "ranks_each"),
    [
        ("kill", "host1", 1),
        ("kill", "host0", 1),
        ("cut", "host2", 1),
        ("crash", "host1", 2),
        ("crash", "host0", 2),
    ],
)
def test_the_rest_stop_and_resume_when_a_host_is_lost(hosts, folder, loss, lost, ranks_each):
    (folder / "slow").touch()
    job = hosts.start(*SOLVE, cwd=folder, env=IMPATIENT, ranks_each=ranks_each)
    wait_for((folder / "config.h5").exists)
    getattr(hosts, loss)(lost)
    rest = [name for name in hosts.names if name != lost]
    wait_for(lambda: not any(ranks_on(hosts, name) for name in rest), 30)
    if lost != "host0":
        assert job.wait(30) not in (0, 75)
    # A file server would drop the lost host's locks; here they go with its processes.
    for name in hosts.names:
        hosts.kill(name)
    complaints = launch.finish(job).stderr
    if loss != "kill" and lost != "host0":
        assert f"lost contact with {lost}" in complaints
    (folder / "slow").unlink()
    done = assert_solved(hosts.start(*SOLVE, "--resume", on=rest, cwd=folder), folder)
    assert "Resuming at cycle" in done.stdout


def ranks_on(hosts, name):
    found = []
    for pid in hosts.processes(name):
        with suppress(OSError):
            if Path(f"/proc/{pid}/cmdline").read_text().startswith(sys.executable + "\0"):
                found.append(pid)
    return found


def test_a_slow_step_and_a_suspended_rank_are_no_loss(hosts, folder):
    (folder / "stuck").touch()
    job = hosts.start(*SOLVE, cwd=folder, env=IMPATIENT)
    wait_for(lambda: not (folder / "stuck").exists())
    (rank,) = ranks_on(hosts, "host2")
    os.kill(rank, signal.SIGSTOP)
    time.sleep(10)
    os.kill(rank, signal.SIGCONT)
    assert_solved(job, folder)


def test_disks_that_are_not_shared_are_refused_at_the_start(hosts, folder):
    output = ("--output", hosts.local / "run.h5")
    (folder / "stuck").touch()
    done = launch.finish(hosts.start(*SOLVE, *output, cwd=folder))
    assert done.returncode == 2 and "a file system that all ranks share" in done.stderr
    assert "(on host1)" in done.stderr
    (folder / "stuck").unlink()  # so no step was taken
    without = ("--set", "output.checkpoint_every=inf")
    assert launch.finish(hosts.start(*SOLVE, *output, *without, cwd=folder)).returncode == 0
