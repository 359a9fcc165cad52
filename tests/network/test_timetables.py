"""Generated schedules, and the refusal of written ones that cannot work."""

import networkx as nx
import numpy as np
import pytest

import mpidyk
from mpidyk.errors import ConfigError
from mpidyk.network.graphs import GRAPH_KINDS, generate
from mpidyk.network.parts import places_of
from mpidyk.network.schedules import Schedule, Timetable, window


def edges_in(blocks):
    return [edge for block in blocks for edge in block.edges]


@pytest.mark.parametrize("graph", GRAPH_KINDS)
@pytest.mark.parametrize("kind", ["matchings", "cyclic"])
def test_a_cycle_has_each_edge_once_and_then_its_ends(graph, kind):
    edges = generate(graph, 11)
    blocks = Timetable(Schedule(kind=kind), 11, edges).blocks(0)
    assert sorted(map(list, edges_in(blocks))) == edges.tolist()
    for exchange, steps in zip(blocks[::2], blocks[1::2], strict=True):
        assert exchange.is_matching
        assert kind == "matchings" or len(exchange.edges) == 1
        assert set(steps.nodes) == {node for edge in exchange.edges for node in edge}


@pytest.mark.parametrize("chance", [0.5, 0.05, 1e-6])
def test_a_random_schedule_connects_the_graph_in_every_run_of_cycles(chance):
    schedule = Schedule(kind="random", edge_probability=chance)
    timetable = Timetable(schedule, 40, generate("tree", 40))
    for start in (0, timetable.run):
        graph = nx.empty_graph(40)
        for cycle in range(start, start + timetable.run):
            blocks = timetable.blocks(cycle)
            assert {node for block in blocks for node in block.nodes} == set(range(40))
            graph.add_edges_from(edges_in(blocks))
        assert nx.is_connected(graph)


def test_a_random_cycle_depends_on_seed_and_number_alone():
    def drawn(seed, cycles):
        timetable = Timetable(Schedule(kind="random", seed=seed), 12, generate("complete", 12))
        return {cycle: edges_in(timetable.blocks(cycle)) for cycle in cycles}

    forwards = drawn(1, range(20))
    assert forwards == drawn(1, reversed(range(20))) != drawn(2, range(20))
    assert forwards[0] != forwards[1]


@pytest.mark.parametrize("size", [1, 3, 10, 64])
@pytest.mark.parametrize("share", [0.01, 0.25, 0.3, 0.9])
def test_windows_go_round_all_coordinates_evenly(size, share):
    sent = [places_of(window(size, share, use)) for use in range(200)]
    times = np.bincount(np.concatenate(sent), minlength=size)
    assert np.ptp(times) <= 1
    assert times.sum() == pytest.approx(200 * max(share * size, 1), abs=1)
    assert all(0 < places.size == np.unique(places).size for places in sent)


ALL, PATH = {"nodes": [0, 1, 2]}, {"edges": [[0, 1], [1, 2]]}


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([PATH, {"nodes": [0, 2]}], "node 1 is never stepped"),
        ([{"edges": [[0, 1]]}, ALL], "not connected: no path leads from node 0 to node 2"),
        ([PATH | {"nodes": [2]}, ALL], r"blocks\[0\]: the edge \[1, 2\] and its own end node 2"),
        ([PATH, ALL, {"edges": [[0, 2]]}], r"blocks\[2\]: \[0, 2\] is not an edge of the graph"),
        ([PATH, {"nodes": [0, 1, 2, 1]}], "1 stands twice"),
        ([PATH | {"coordinates": [0, 2]}, ALL], "both hold variable 1"),
    ],
)
def test_blocks_that_cannot_work_are_refused(blocks, words):
    config = {"problem": {"shape": 3}, "node": [{"kind": "zero"}] * 3, "graph": {"kind": "path"}}
    with pytest.raises(ConfigError, match=words):
        mpidyk.solve(config | {"schedule": {"blocks": blocks}})


def test_edges_of_a_block_that_share_a_node_average_jointly():
    nodes = [{"kind": "zero", "target": [t], "weight": w} for t, w in ((0, 1), (3, 2), (10, 1))]
    result = mpidyk.solve({"node": nodes, "schedule": {"blocks": [PATH, ALL]}})
    assert (result.status, result.cycles, result.disagreement) == ("solved", 1, 0)
    assert result.x == pytest.approx([4])
