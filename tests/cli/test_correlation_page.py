"""docs/correlation.md, followed from the workbook to the Cholesky factor."""

import cvxpy as cp
import manual
import numpy as np
import pytest


def test_workbook_comes_back_repaired(folder):
    found = manual.follow("correlation.md")
    repaired, given = found["repaired"], np.array(found["cells"], float)
    x, known = repaired.to_numpy(), np.nonzero(~np.isnan(given))
    assert list(repaired.index) == list(repaired.columns) == found["names"]
    assert np.array_equal(x, x.T) and (x.diagonal() == 1).all()
    assert found["factor"] @ found["factor"].T == pytest.approx(x)

    nearest = cp.Variable((4, 4), symmetric=True)
    distance = cp.sum_squares(nearest[known] - given[known])
    valid = [cp.diag(nearest) == 1, nearest >> 1e-4 * np.eye(4)]
    cp.Problem(cp.Minimize(distance), valid).solve(cp.CLARABEL)
    assert x[known] == pytest.approx(nearest.value[known], abs=1e-4)
    assert "<td>Credit, Property</td>" in (folder / "repair.html").read_text().split("Filled in")[1]
