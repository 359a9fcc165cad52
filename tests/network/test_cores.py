"""How many cores a rank has, and which ranks belong to a run."""

import pytest
from launch import mpirun

from mpidyk import cgroups
from mpidyk.network import cores
from mpidyk.network.cores import Seat, shares

MOUNTS = """\
22 1 8:1 / / rw - ext4 /dev/sda1 rw
30 22 0:26 / {0}/two rw shared:4 - cgroup2 cgroup2 rw
31 22 0:27 /box {0}/one rw - cgroup cgroup rw,cpu,cpuacct
"""


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (
            "0::/job/step",
            {"two/job/cpu.max": "250000 100000", "two/job/step/cpu.max": "max 1"},
            2.5,
        ),
        ("0::/job", {"two/job/cpu.max": "max 100000", "two/other/cpu.max": "1 1"}, 64),
        ("2:cpu,cpuacct:/box", {"one/cpu.cfs_quota_us": "300", "one/cpu.cfs_period_us": "100"}, 3),
        ("2:cpu,cpuacct:/box", {"one/cpu.cfs_quota_us": "-1", "one/cpu.cfs_period_us": "100"}, 64),
        ("nonsense", {}, 64),
    ],
)
def test_quotas_are_read(tmp_path, monkeypatch, groups, files, expected):
    for name, text in (files | {"cgroup": groups, "mountinfo": MOUNTS.format(tmp_path)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_SELF", tmp_path)
    assert shares([Seat("a", set(range(64)), cores._quotas.__wrapped__())]) == [expected]


def test_ranks_share_cores_and_quotas():
    eight = set(range(8))
    seats = [Seat("a", eight, {}), Seat("a", {0}, {})]
    seats += [Seat("b", eight, {1: 3.0}), Seat("b", eight, {1: 3.0, 2: 0.5})]
    assert shares([*seats, Seat("c", eight, {1: 3.0})]) == [4, 1, 1.5, 0.5, 3]


def test_a_process_of_a_larger_step_can_run_alone(tmp_path):
    script = """
import os, mpidyk
config = {"problem": {"target": [2.0]}, "node": [{"kind": "box", "upper": 1}]}
try:
    mpidyk.solve(config)
except mpidyk.ConfigError as error:
    assert "MPIDYK_ALONE=1" in str(error)
    os.environ["MPIDYK_ALONE"] = "1"
    print(mpidyk.solve(config).x.round(6))
"""
    done = mpirun(None, "-c", script, env={"SLURM_STEP_NUM_TASKS": "4"})
    assert done.stdout == "[1.]\n", done.stderr


@pytest.mark.launches
def test_a_task_farm_under_a_launcher(tmp_path):
    (tmp_path / "a.toml").write_text('[problem]\ntarget = [2.0]\n[[node]]\nkind = "l1"\n')
    script = """
import os
from mpidyk.cli.main import main
raise SystemExit(main(["a.toml", "--output", f"{os.getpid()}.h5"]))
"""
    done = mpirun(2, "-c", script, cwd=tmp_path, env={"MPIDYK_ALONE": "1"})
    assert (done.returncode, len(list(tmp_path.glob("*.h5")))) == (0, 2), done.stderr
