"""Which rank holds which node."""

import sys

import numpy as np
import pytest
from ranks import run_on

import mpidyk
from mpidyk.network.graphs import GRAPH_KINDS, canonical, generate
from mpidyk.network.placement import crossing, dealt_out, improved, runs


def place(count, ranks, edges):
    return improved(runs(count, ranks), edges)


@pytest.mark.parametrize("kind", GRAPH_KINDS)
@pytest.mark.parametrize(("count", "ranks"), [(5, 5), (6, 5), (11, 2), (40, 7), (200, 32)])
def test_every_rank_gets_a_fair_share(kind, count, ranks):
    edges = generate(kind, count)
    owner = place(count, ranks, edges)
    loads = np.bincount(owner)
    assert (owner.size, loads.size) == (count, ranks)
    assert 0 < loads.min() <= loads.max() <= 1.05 * np.ceil(count / ranks)
    assert np.array_equal(owner, place(count, ranks, edges))


@pytest.mark.parametrize(("kind", "least"), [("ring", 4), ("grid", 40)])
def test_few_edges_cross_however_the_nodes_are_numbered(kind, least):
    pytest.importorskip("pymetis")
    edges = canonical(np.random.default_rng(0).permutation(400)[generate(kind, 400)])
    assert least <= crossing(place(400, 4, edges), edges) <= 1.5 * least


def solve_without_metis():
    sys.modules["pymetis"] = None
    nodes = [{"kind": "box", "upper": 1 + k} for k in range(12)]
    graph = {"kind": "complete"}
    return mpidyk.solve({"problem": {"target": [0.5, 9.0]}, "node": nodes, "graph": graph}).x


@pytest.mark.launches
def test_metis_is_optional():
    assert run_on(2, {"x": solve_without_metis})["x"] == pytest.approx([0.5, 1], abs=1e-5)


def test_a_split_table_is_spread_over_all_ranks():
    assert dealt_out([2, 1], 2).tolist() == [0, 1, 1]
    assert dealt_out([1, 3, 1, 3], 3).tolist() == [0, 0, 1, 2, 1, 0, 1, 2]
    assert dealt_out([1, 1, 1], 2).tolist() == [0, 0, 1]
