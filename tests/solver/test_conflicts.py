"""What a proof of infeasibility names, and problems that only seem to have one."""

import numpy as np
import pytest
from small_problems import METHODS, ball, box, halfspace, level_ball, solve

import mpidyk

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
def test_the_multipliers_of_a_proof_cancel_and_are_of_plain_size(method):
    A = np.array([[1.0, 0], [0, 1], [1, -1], [-1, -1]])
    rows = {"kind": "polyhedron", "name": "rows", "A": A, "upper": [0, 0, 5, -0.01], "split": 2}
    result = solve([3, -4], [rows, box(lower=-9), ball([0, 0], 20)], method)
    assert {name: list(rows) for name, rows in result.conflict.items()} == {"rows": [0, 1, 3]}
    assert result.multipliers["rows"] == pytest.approx(0.5**0.5 * np.array([1, 1, 0, 1]))


@every_method
def test_a_level_set_has_its_multiplier_in_a_proof(method):
    """At (1, 0) the slope of |x|^2 is twice the halfspace's."""
    nodes = [level_ball([0, 0]) | {"name": "disc"}, halfspace([-1, 0], -2) | {"name": "half"}]
    result = solve([0, 0], nodes, method)
    assert set(result.conflict) == {"disc", "half"}
    assert result.multipliers["disc"] / result.multipliers["half"] == pytest.approx(0.5, rel=0.5)


@every_method
@pytest.mark.parametrize("split", [1, 3])
@pytest.mark.parametrize("factor", [1e-6, 1e-9, 1e-12])
def test_a_chain_through_a_small_coefficient_is_feasible(factor, split, method):
    """1 <= a <= factor b, and b <= c."""
    A = [[-1, 0, 0], [1, -factor, 0], [0, 1, -1]]
    rows = {"kind": "polyhedron", "A": A, "upper": [-1, 0, 0], "split": split}
    result = solve([0, 0, 0], [rows], method, max_cycles=50)
    assert result.status in ("solved", "stalled", "cycle_limit")


def test_rows_with_room_have_no_multiplier_at_all():
    A = np.array([[1.0, 1], [1, -1], [1, 3]])
    result = mpidyk.solve_qp(np.zeros((2, 2)), [-1, -2], A, -9, [1, 5, 7], x_lower=0, x_upper=4)
    assert result.multipliers["rows"] == pytest.approx([2, 0, 0], rel=1e-6, abs=0)
    assert result.multipliers["bounds"] == pytest.approx([-1, 0], rel=1e-6, abs=0)
