"""The scripts of jobs/ under a real SLURM. They run where `sbatch` reaches a controller."""

import csv
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import launch
import pytest

import mpidyk

pytestmark = pytest.mark.launches

ROOT = Path(__file__).parents[2]
JOBS = ROOT / "jobs"

# Projecting (3, 3) on {x <= 1} and {y <= 2}. The node is slow while the file `slow` exists.
CONFIG = """
problem.target = [3.0, 3.0]
node = [{kind = "box", upper = [1.0, inf]}, {kind = "python", project = "node.py:project"}]
solver = {method = "dykstra", tolerance = 0, max_cycles = 600}
output.checkpoint_every = 0.5
"""
NODE = """
import os, time
def project(x):
    time.sleep(0.2 * os.path.exists("slow"))
    return x.clip(max=[float("inf"), 2])
"""


def has_slurm():
    # Without a config file, SLURM's commands would search the network for one.
    config = Path(os.getenv("SLURM_CONF", "/etc/slurm/slurm.conf"))
    if not (shutil.which("sbatch") and config.is_file()):
        return False
    try:
        ping = subprocess.run(["scontrol", "ping"], capture_output=True, text=True, timeout=3)
    except subprocess.TimeoutExpired:
        return False
    return ping.returncode == 0 and "UP" in ping.stdout


class Cluster:
    """Submits from one folder, and knows which jobs are its own."""

    def __init__(self, folder):
        self.folder, self.jobs = folder, []
        self.result = folder / "my run.h5"

    def call(self, *command, env=None):
        done = subprocess.run(
            command, cwd=self.folder, env=env, capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, options, script, *arguments, launcher="mpirun"):
        env = launch.environment({"PYTHON": sys.executable, "LAUNCHER": launcher})
        env["PATH"] = f"{Path(launch.launcher()).parent}:{env['PATH']}"
        printed = self.call("sbatch", "--parsable", *options, JOBS / script, *arguments, env=env)
        self.jobs.append(printed.strip().split(";")[0])
        return self.jobs[-1]

    def field(self, job, name):
        return re.search(rf"\b{name}=(\S+)", self.call("scontrol", "show", "job", job))[1]

    def wait_until(self, condition, timeout=300):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, self.logs()
            time.sleep(0.3)

    def wait_for_end(self, job):
        self.wait_until(lambda: self.field(job, "JobState") in ("COMPLETED", "FAILED", "CANCELLED"))
        return int(self.field(job, "ExitCode").split(":")[0])

    def logs(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("slurm-*.out")))


@pytest.fixture(scope="module")
def slurm():
    if not has_slurm():
        pytest.skip("no SLURM controller answers")


@pytest.fixture
def cluster(slurm, tmp_path):
    folder = tmp_path / "a folder"
    folder.mkdir()
    for name, text in [("my run.toml", CONFIG), ("node.py", NODE), ("slow", "")]:
        (folder / name).write_text(text)
    cluster = Cluster(folder)
    yield cluster
    for job in cluster.jobs:
        subprocess.run(["scancel", job], capture_output=True, timeout=60)


@pytest.fixture(params=["mpirun", "srun --mpi=pmi2"])
def launcher(request):
    version = subprocess.run([launch.launcher(), "--version"], capture_output=True, text=True)
    if request.param != "mpirun" and "HYDRA" not in version.stdout:
        pytest.skip("srun --mpi=pmi2 starts only MPICH and its relatives")
    return request.param


@pytest.mark.parametrize("script", sorted(path.name for path in JOBS.iterdir()))
def test_script_is_valid_and_slurm_will_read_all_its_directives(script):
    subprocess.run(["bash", "-n", JOBS / script], check=True)
    head, _, body = (JOBS / script).read_text().partition("\nset -")
    assert "#SBATCH --time" in head and "#SBATCH" not in body


def test_single_job_saves_when_warned_and_goes_on_when_submitted_again(cluster, launcher):
    job = cluster.submit(["-n2"], "single.sbatch", "my run.toml", launcher=launcher)
    cluster.wait_until(cluster.result.exists)
    cluster.call("scancel", "--batch", "--signal=USR1", job)
    assert cluster.wait_for_end(job) == 75, cluster.logs()
    assert mpidyk.load(cluster.result).status == "interrupted"

    (cluster.folder / "slow").unlink()
    job = cluster.submit(["-n2"], "single.sbatch", "my run.toml", "--resume", launcher=launcher)
    assert cluster.wait_for_end(job) == 0, cluster.logs()
    result = mpidyk.load(cluster.result)
    assert result.ranks == 2 and result.x == pytest.approx([1, 2])


def test_job_requeues_itself_at_slurms_own_warning(cluster, launcher):
    # SLURM may warn up to a minute early, and looks at its clock every 30 s.
    options = ["-n2", "--time=3", "--signal=B:USR1@135"]
    job = cluster.submit(options, "requeue.sbatch", "my run.toml", launcher=launcher)
    cluster.wait_until(lambda: cluster.field(job, "Restarts") == "1")
    stopped = mpidyk.load(cluster.result)
    assert stopped.status == "interrupted"

    (cluster.folder / "slow").unlink()
    cluster.wait_until(lambda: cluster.field(job, "JobState") == "PENDING")
    # Skip SLURM's long pause. In the very second of the requeue, the credential is still revoked.
    cluster.call("scontrol", "update", f"JobId={job}", "StartTime=now+3")
    assert cluster.wait_for_end(job) == 0, cluster.logs()
    assert f"Resuming at cycle {stopped.cycles}." in cluster.logs()
    result = mpidyk.load(cluster.result)
    assert result.x == pytest.approx([1, 2])
    assert result.trace["cycle"].tolist() == list(range(1, 601))


def test_cancelled_job_stays_cancelled_and_can_be_resumed(cluster, launcher):
    job = cluster.submit(["-n2"], "requeue.sbatch", "my run.toml", launcher=launcher)
    cluster.wait_until(cluster.result.exists)
    cluster.call("scancel", job)
    cluster.wait_for_end(job)
    assert (cluster.field(job, "JobState"), cluster.field(job, "Restarts")) == ("CANCELLED", "0")

    (cluster.folder / "slow").unlink()
    done = launch.mpirun(None, "-m", "mpidyk", "my run.toml", "--resume", cwd=cluster.folder)
    assert done.returncode == 0 and "Resuming" in done.stdout


def test_array_and_its_analysis(cluster):
    pytest.importorskip("matplotlib")
    arguments = (ROOT / "configs", "all runs", "--set=solver.max_cycles=40")
    array = cluster.submit(["--array=0,7,8%1"], "paper_array.sbatch", *arguments)
    job = cluster.submit([f"--dependency=afterany:{array}"], "paper_analysis.sbatch", "all runs")
    assert cluster.wait_for_end(job) == 0, cluster.logs()
    with (cluster.folder / "all runs" / "summary.csv").open() as file:
        rows = {Path(row["file"]).stem: row for row in csv.DictReader(file)}
    first, second = "experiment1_prox_seed0", "experiment1_prox_seed1"
    assert set(rows) == {first, second, "experiment4_subgradient_seed0"}
    assert {(row["cycles"], row["ranks"]) for row in rows.values()} == {("40", "5")}
    assert rows[first]["objective"] != rows[second]["objective"]
    assert (cluster.folder / "all runs" / "seed1.html").exists()
