"""Files of format version 1 must open and resume for ever.

`python tests/storage/test_format_1.py` writes them anew. Once a release has written this format,
leave them alone: a change that breaks these tests needs a new format version.
"""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import mpidyk

SAVED = Path(__file__).with_name("format_1")
METHODS = ("dykstra", "accelerated")

# At (3, 4, 0) the ball has the normal (3, 4, 0), the polyhedron (1, 1, 1), and the l1 norm the
# subgradient (1, 1, 0). The target is that point plus all three.
SOLUTION = [3.0, 4.0, 0.0]


def config(method, **solver):
    return {
        "problem": {"target": [8.0, 10.0, 1.0]},
        "node": [
            {"kind": "l2", "use": "level_set", "level": 5.0},
            {"kind": "polyhedron", "A": [[1.0, 1.0, 1.0], [0.0, 1.0, -1.0]], "upper": [7.0, 9.0]},
            {"kind": "l1"},
        ],
        "graph": {"kind": "path"},
        "solver": {"method": method, "tolerance": 1e-10, "cuts": 6} | solver,
    }


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "copy")


@pytest.mark.parametrize("method", METHODS)
def test_saved_checkpoint_resumes(folder, method):
    path = folder / f"{method}.h5"
    saved = mpidyk.load(path)
    assert (saved.status, saved.cycles, saved.method) == ("cycle_limit", 4, method)
    assert saved.nodes["kind"].tolist() == ["l2", "polyhedron", "l1"]
    result = mpidyk.solve(config(method), output=path, resume=True)
    assert result.status == "solved" and result.x == pytest.approx(SOLUTION, abs=1e-6)
    assert np.array_equal(result.trace["seconds"][:4], saved.trace["seconds"])


def test_saved_result_gives_a_warm_start(folder):
    result = mpidyk.solve(config("dykstra", warm_start=folder / "accelerated.h5"))
    assert result.x == pytest.approx(SOLUTION, abs=1e-6)
    assert result.trace["dual_bound"][0] > mpidyk.solve(config("dykstra")).trace["dual_bound"][0]


def regenerate():
    shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir()
    with mock.patch("socket.gethostname", return_value="host"):
        for method in METHODS:
            mpidyk.solve(config(method, max_cycles=4), output=SAVED / f"{method}.h5")
    (SAVED / ".gitignore").write_text("!*.checkpoints/\n")


if __name__ == "__main__":
    regenerate()
