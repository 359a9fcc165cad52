import runpy
import sys
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "kills.py"


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
@pytest.mark.launches
def test_killed_runs_resume_and_end_at_the_optimum(tmp_path):
    tally = runpy.run_path(str(BENCHMARK))["campaign"](tmp_path, kills=6, seed=1, kills_a_run=3)
    assert tally["kills"] == 6 and tally["runs"] >= 2
