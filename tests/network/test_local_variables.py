"""Nodes that hold only some variables."""

import networkx as nx
import numpy as np
import pytest

import mpidyk
from mpidyk.errors import ConfigError
from mpidyk.network.comm import Comm
from mpidyk.network.graphs import neighbours_of
from mpidyk.network.layout import Layout
from mpidyk.network.overlaps import overlap_graph
from mpidyk.network.sweeps import Sweep

COUNT, SIZE = 9, 30


def random_layout(seed):
    rng = np.random.default_rng(seed)
    held = {node: rng.permutation(SIZE)[: rng.integers(1, 3 + seed)] for node in range(COUNT)}
    return Layout(Comm(), np.zeros(COUNT, int), SIZE, held), held


@pytest.mark.parametrize("seed", range(0, 28, 3))
def test_the_default_graph_connects_each_variables_holders(seed):
    layout, held = random_layout(seed)
    graph = nx.Graph(overlap_graph(layout).tolist())
    assert len(graph) == COUNT
    assert nx.is_connected(graph)
    for variable in np.unique(np.concatenate(list(held.values()))):
        assert nx.is_connected(graph.subgraph(n for n in held if variable in held[n]))


@pytest.mark.parametrize("seed", range(0, 28, 3))
def test_a_sweep_sums_over_each_variables_holders(seed):
    layout, held = random_layout(seed)
    variables = np.concatenate(list(held.values()))
    assert layout.length == variables.size
    values = np.random.default_rng(seed).normal(size=variables.size)
    sums = Sweep(layout, neighbours_of(overlap_graph(layout).tolist())).total(values.copy())
    assert sums == pytest.approx(np.bincount(variables, values)[variables], abs=1e-14)
    assert np.array_equal(layout.holder_counts(), np.bincount(variables)[variables])


def test_a_graph_that_parts_a_variables_holders_is_refused():
    nodes = [{"kind": "l1", "variables": held} for held in ([0, 1, 4], [1, 2], [2, 3, 4])]
    config = {"problem": {"shape": 5, "target": 2}, "node": nodes}
    with pytest.raises(ConfigError, match="nodes 0 and 2 both hold variable 4"):
        mpidyk.solve(config | {"graph": {"kind": "path"}})
    result = mpidyk.solve(config | {"graph": {"kind": "ring"}})
    assert result.x == pytest.approx([1, 0, 0, 1, 0], abs=1e-6)


def test_with_the_nodes_own_targets_every_variable_needs_a_holder():
    nodes = [{"kind": "zero", "variables": held, "target": 1} for held in ([0, 1], [1, 3])]
    with pytest.raises(ConfigError, match="no node holds variable 2"):
        mpidyk.solve({"problem": {"shape": 4}, "node": nodes})


def test_a_graph_in_two_pieces_is_refused():
    config = {"problem": {"shape": 2}, "node": [{"kind": "zero"}] * 4}
    with pytest.raises(ConfigError, match="no path leads from node 0 to node 2"):
        mpidyk.solve(config | {"graph": {"edges": [[0, 1], [2, 3]]}})
