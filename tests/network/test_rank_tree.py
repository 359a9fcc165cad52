"""Whole solves in which variables cross ranks that do not hold them."""

from functools import partial

import numpy as np
import pytest
from planted_nodes import KINDS
from ranks import run_on

import mpidyk
from mpidyk.network.comm import world
from mpidyk.network.graphs import generate
from mpidyk.network.tree import Tree, family_of

GRAPHS = ("path", "star", "ring")
MIXES = {
    "rows": ("polyhedron", "hinge", "box", "huber"),
    "pieces": ("logistic", "ball", "polyhedron", "l2"),
}


def holdings(edges, count):
    """Each edge has two variables that its ends share, and each node two of its own. On a ring,
    those of the edge that the tree leaves out must go the long way round."""
    held = [[2 * node, 2 * node + 1] for node in range(count)]
    for number, ends in enumerate(edges, count):
        for node in ends:
            held[node] += [2 * number, 2 * number + 1]
    return held, 2 * (count + len(edges))


def planted(graph, count, mix, weight):
    """The config and its answer. A quadratic on every node's variables makes that unique."""
    rng, edges = np.random.default_rng(count), generate(graph, count, 0).tolist()
    held, size = holdings(edges, count)
    x, force, nodes, springs = rng.normal(size=size), np.zeros(size), [], []
    for number, own in enumerate(held):
        kind, own = MIXES[mix][number % 4], rng.permutation(own)
        node = KINDS[kind].plant(rng, x[own], np.ones(own.size))
        force[own] += node.force
        nodes.append({"kind": kind, "variables": own, **node.keys})
    force += weight * x
    for own in held:
        springs.append(
            {"kind": "quadratic", "variables": own, "diagonal": 1.0, "b": -x[own] - force[own]}
        )
        force[own] = 0
    tables = [table for pair in zip(nodes, springs, strict=True) for table in pair]
    links = [[2 * a + 1, 2 * b + 1] for a, b in edges] + [[2 * k, 2 * k + 1] for k in range(count)]
    problem, solver = {"shape": size, "weight": weight}, {"max_cycles": 100}
    return {"problem": problem, "node": tables, "graph": {"edges": links}, "solver": solver}, x


def totals(graph):
    """On every rank: its variables, their sums and maxima over the holders, those that it speaks
    for, and how many it only relays."""
    comm = world()
    edges = generate(graph, comm.size, 0)
    held, _ = holdings(edges.tolist(), comm.size)
    own, holders = np.array(held[comm.rank]), np.bincount(np.concatenate(held))
    tree = Tree(family_of(comm, np.arange(comm.size), edges), own, holders[own] * 1.0)
    values = np.zeros(tree.size)
    values[tree.own] = own + 100 * comm.rank
    found = [tree.total(values.copy(), combine)[tree.own] for combine in (np.add, np.maximum)]
    return comm.allgather((own, *found, tree.spoken(tree.variables), tree.size - own.size))


def assert_totals(graph, reports):
    owns, sums, maxima, spoken, relayed = zip(*reports, strict=True)
    table = np.zeros((len(owns), np.concatenate(owns).max() + 1))
    for rank, own in enumerate(owns):
        table[rank, own] = own + 100 * rank
    for own, total, most in zip(owns, sums, maxima, strict=True):
        np.testing.assert_array_equal([total, most], [table.sum(0)[own], table.max(0)[own]])
    assert sorted(np.concatenate(spoken)) == list(range(table.shape[1]))
    assert sum(relayed) == (2 * (len(owns) - 2) if graph == "ring" else 0)


@pytest.mark.parametrize("ranks", [3, 5])
def test_sums_and_solves_along_the_tree(ranks):
    cases = {
        (graph, mix): planted(graph, 5, mix, weight)
        for graph in GRAPHS
        for mix, weight in zip(MIXES, (0, 1) if ranks == 3 else (1, 0), strict=True)
    }
    jobs = {case: partial(mpidyk.solve, config) for case, (config, _) in cases.items()}
    results = run_on(ranks, jobs | {graph: partial(totals, graph) for graph in GRAPHS})
    for graph in GRAPHS:
        assert_totals(graph, results[graph])
    for case, (config, x) in cases.items():
        assert results[case].status == "solved", case
        assert results[case].x == pytest.approx(x, abs=1e-5), case
        assert results[case].cycles <= 2 * mpidyk.solve(config).cycles, case
