"""The generators and searches against NetworkX."""

import networkx as nx
import numpy as np
import pytest

from mpidyk.errors import ConfigError
from mpidyk.network import graphs


def graph_of(count, edges):
    graph = nx.empty_graph(count)
    graph.add_edges_from(np.asarray(edges).tolist())
    return graph


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("star", nx.star_graph(6)),
        ("ring", nx.cycle_graph(7)),
        ("path", nx.path_graph(7)),
        ("tree", nx.full_rary_tree(2, 12)),
        ("grid", nx.grid_2d_graph(3, 4)),
        ("hypercube", nx.hypercube_graph(4)),
        ("complete", nx.complete_graph(6)),
    ],
)
def test_each_kind_is_the_graph_of_that_name(kind, expected):
    expected = nx.convert_node_labels_to_integers(expected, ordering="sorted")
    found = graph_of(len(expected), graphs.generate(kind, len(expected)))
    assert nx.utils.edges_equal(found.edges, expected.edges)


@pytest.mark.parametrize("kind", graphs.GRAPH_KINDS)
def test_each_kind_is_simple_and_connected_at_any_size(kind):
    for count in range(1, 40):
        edges = graphs.generate(kind, count)
        graph = graph_of(count, edges)
        assert len(graph) == count
        assert nx.is_connected(graph)
        assert edges.tolist() == sorted(map(sorted, graph.edges))
        assert nx.number_of_selfloops(graph) == 0


def test_a_random_graph_follows_its_seed():
    first, again, other = (graphs.generate("random", 30, seed).tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("count", [5, 16, 17, 300])
def test_the_default_graph_is_sparse_and_mixes_fast(count):
    graph = graph_of(count, graphs.fast_mixing(count))
    assert max(degree for _, degree in graph.degree) <= 4
    assert nx.laplacian_spectrum(graph)[1] > 0.4


def test_a_complete_graph_past_the_limit_is_refused():
    with pytest.raises(ConfigError, match="complete graph on 100000 nodes"):
        graphs.generate("complete", 100_000)


def test_loops_and_repeats_are_dropped():
    assert graphs.canonical([[2, 1], [1, 1], [1, 2], [0, 2]]).tolist() == [[0, 2], [1, 2]]


@pytest.mark.parametrize("seed", range(10))
def test_forests_pieces_and_matchings(seed):
    graph = nx.gnm_random_graph(30, 20 + 4 * seed, seed)
    neighbours, components = graphs.neighbours_of(graph.edges), list(nx.connected_components(graph))
    assert graphs.pieces(range(30), neighbours) == sorted(map(min, components))

    forest = graphs.spanning_forest(range(30), neighbours)
    roots = {node for node, (parent, _) in forest.items() if parent < 0}
    assert len(roots) == len(components)
    assert {n: d for n, (_, d) in forest.items()} == nx.multi_source_dijkstra_path_length(
        graph, roots
    )
    for node, (parent, depth) in forest.items():
        assert node in roots or (graph.has_edge(node, parent) and forest[parent][1] == depth - 1)

    pairs = graphs.canonical(list(graph.edges))
    colours = graphs.colours(pairs, 30)
    classes = [list(map(tuple, pairs[colours == k].tolist())) for k in range(colours.max() + 1)]
    assert sorted(edge for edges in classes for edge in edges) == sorted(graph.edges)
    assert all(nx.is_matching(graph, set(edges)) for edges in classes)
    assert len(classes) < 2 * max(degree for _, degree in graph.degree)


@pytest.mark.parametrize("kind", graphs.GRAPH_KINDS)
@pytest.mark.parametrize("nodes", [range(90), range(3, 90), range(1, 90, 2), range(100)])
def test_large_graphs_are_searched_as_small_ones_are(kind, nodes, monkeypatch):
    neighbours, near = graphs.neighbours_of(graphs.generate(kind, 90)), {5, 41, 89}
    forest, pieces = graphs.spanning_forest(nodes, neighbours), graphs.pieces(nodes, neighbours)
    monkeypatch.setattr(graphs, "_LARGE", 1)
    assert list(graphs.spanning_forest(nodes, neighbours).items()) == list(forest.items())
    assert graphs.pieces(nodes, neighbours) == pieces
    needed = {node: link for node, link in forest.items() if near & {node, link[0]}}
    assert needed.items() <= graphs.spanning_forest(nodes, neighbours, near).items()


def test_the_tree_of_a_path_has_its_root_in_the_middle():
    forest = graphs.spanning_forest(range(21), graphs.neighbours_of(nx.path_graph(21).edges))
    assert forest[10] == (-1, 0)
