"""Which rank holds which node."""

import numpy as np
import pytest

from mpidyk.network.graphs import GRAPH_KINDS, canonical, generate
from mpidyk.network.placement import crossing, place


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
    edges = canonical(np.random.default_rng(0).permutation(400)[generate(kind, 400)])
    assert least <= crossing(place(400, 4, edges), edges) <= 1.5 * least
