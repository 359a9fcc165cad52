"""Reductions give every rank the same bits, and exact ones the same on any number of ranks."""

from fractions import Fraction
from math import inf, nan

import numpy as np
import pytest
from ranks import run_on

from mpidyk.network.comm import world

COUNTS = (1, 4, 40, 2000)


def terms(count):
    rng = np.random.default_rng(count)
    spans = np.array([[0], [3], [20], [290]])
    table = rng.normal(size=(4, count)) * 10.0 ** (spans * rng.uniform(-1, 1, (4, count)))
    cancelling = np.hstack([table[3, : count // 2], -table[3, : count // 2], [3.0] * (count % 2)])
    return np.vstack([table, cancelling, table[0] * 1e-320, np.full(count, -0.0)])


def unusual(count):
    table = np.ones((5, count))
    table[:, 0], table[:, -1] = [inf, inf, nan, 1e308, 1], [1, -inf, inf, 1e308, -inf]
    return table


def reductions():
    comm, found = world(), {}
    for count in COUNTS:
        mine = np.random.default_rng(0).integers(comm.size, size=count) == comm.rank
        found[count] = comm.reduce_exactly(terms(count)[:, mine], np.empty(0))[0]
        found[-count] = comm.reduce_exactly(unusual(count)[:, mine], np.empty(0))[0]
    odd = nan if comm.rank == comm.size - 1 else 1.0
    numbers, before = np.array([0.1 * (comm.rank + 1), odd]), comm.rounds
    found["plain"] = np.hstack(comm.reduce(numbers, numbers))
    found["exact"] = np.hstack(comm.reduce_exactly(np.tile(numbers[:, None], 1024), numbers))
    found["rounds"] = comm.rounds - before
    return comm.allgather(found)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_reductions(ranks):
    total, most = sum(0.1 * (rank + 1) for rank in range(ranks)), 0.1 * ranks
    for found in run_on(ranks, {"job": reductions})["job"]:
        for count in COUNTS:
            exact = [float(sum(map(Fraction, row))) for row in terms(count).tolist()]
            assert found[count].tobytes() == np.array(exact).tobytes()
        for count in COUNTS[1:]:
            np.testing.assert_array_equal(found[-count], [inf, nan, nan, inf, -inf])
        np.testing.assert_array_equal(found["plain"], [total, nan, most, nan])
        np.testing.assert_allclose(found["exact"], [1024 * total, nan, most, nan], rtol=1e-15)
        assert found["rounds"] == (2 if ranks > 1 else 0)
