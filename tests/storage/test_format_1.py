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

# At (3, 4, 0) the ball has the normal (3, 4, 0), the polyhedron (1, -1, 1), and the l1 norm the
# subgradient (1, 1, 0). The target is that point plus all three. The squared error is level there.
SOLUTION, OBJECTIVE = [3.0, 4.0, 0.0], 7 + (25 + 16 + 1) / 2


def config(method, **solver):
    solver = solver | ({"cuts": 6} if method == "dykstra" else {})
    return {
        "problem": {"target": [8.0, 8.0, 1.0]},
        "node": [
            {"kind": "l2", "use": "level_set", "level": 5.0},
            {"kind": "polyhedron", "A": [[1.0, -1.0, 1.0], [0.0, 1.0, 1.0]], "upper": [-1.0, 9.0]},
            {"kind": "l1"},
            {"kind": "least_squares", "A": [[1.0, 0.0, 2.0]], "y": [3.0], "use": "subgradient"},
        ],
        "graph": {"kind": "path"},
        "solver": {"method": method, "tolerance": 1e-7, "max_cycles": 2000} | solver,
    }


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "copy")


@pytest.mark.parametrize("method", METHODS)
def test_saved_checkpoint_resumes(folder, method):
    path = folder / f"{method}.h5"
    saved = mpidyk.load(path)
    assert (saved.status, saved.cycles, saved.method) == ("cycle_limit", 4, method)
    assert saved.nodes["kind"].tolist() == ["l2", "polyhedron", "l1", "least_squares"]
    result = mpidyk.solve(config(method), output=path, resume=True)
    assert result.status == "solved" and result.x == pytest.approx(SOLUTION, abs=1e-3)
    assert result.objective == pytest.approx(OBJECTIVE, rel=1e-6)
    assert np.array_equal(result.trace["seconds"][:4], saved.trace["seconds"])


def test_saved_result_gives_a_warm_start(folder):
    result = mpidyk.solve(config("accelerated", warm_start=folder / "accelerated.h5"))
    cold = mpidyk.solve(config("accelerated", max_cycles=1))
    assert result.x == pytest.approx(SOLUTION, abs=1e-3)
    assert result.trace["dual_bound"][0] > cold.dual_bound


def regenerate():
    shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir()
    with mock.patch("socket.gethostname", return_value="host"):
        for method in METHODS:
            mpidyk.solve(config(method, max_cycles=4), output=SAVED / f"{method}.h5")
    (SAVED / ".gitignore").write_text("!*.checkpoints/\n")


if __name__ == "__main__":
    regenerate()
