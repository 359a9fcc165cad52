"""Files of format version 2 must open and resume for ever.

`python tests/storage/test_format_2.py` writes them anew. Once a release has written this format,
leave them alone: a change that breaks these tests needs a new format version.
"""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import test_format_1
from test_format_1 import METHODS, OBJECTIVE, SOLUTION

import mpidyk

SAVED = Path(__file__).with_name("format_2")
CYCLES = 4


def config(method, **solver):
    """That of format 1. For `accelerated`, the ball gives way to its tangent plane at the answer,
    and the oracle to a prox, so that the interior point method has the first turn."""
    problem = test_format_1.config(method, **solver)
    if method == "accelerated":
        problem["node"][0] = {"kind": "polyhedron", "A": [[3.0, 4.0, 0.0]], "upper": [25.0]}
        del problem["node"][3]["use"]
    return problem


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "copy")


@pytest.mark.parametrize("method", METHODS)
def test_saved_checkpoint_resumes(folder, method):
    path = folder / f"{method}.h5"
    saved = mpidyk.load(path)
    assert (saved.status, saved.cycles, saved.method) == ("cycle_limit", CYCLES, method)
    assert saved.nodes["kind"].tolist()[1:] == ["polyhedron", "l1", "least_squares"]
    result = mpidyk.solve(config(method), output=path, resume=True)
    assert result.status == "solved" and result.x == pytest.approx(SOLUTION, abs=1e-3)
    assert result.objective == pytest.approx(OBJECTIVE, rel=1e-6)
    assert np.array_equal(result.trace["seconds"][:CYCLES], saved.trace["seconds"])
    assert result.trace["accuracy"][CYCLES] < result.trace["accuracy"][0] / 2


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
            mpidyk.solve(config(method, max_cycles=CYCLES), output=SAVED / f"{method}.h5")
    (SAVED / ".gitignore").write_text("!*.checkpoints/\n")


if __name__ == "__main__":
    regenerate()
