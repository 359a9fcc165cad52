"""Undirected graphs, as sorted rows (i, j) with i < j.

The generators and searches are a few lines each. They stay here because importing a graph library
takes longer than solving a small problem.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from math import isqrt
from typing import Any, TypeAlias

import numpy as np

from mpidyk.arrays import Indices
from mpidyk.errors import ConfigError

Edge: TypeAlias = tuple[int, int]
Neighbours: TypeAlias = Mapping[int, set[int]]
Tree: TypeAlias = dict[int, tuple[int, int]]
"""Each node's parent and depth, in order of depth. A root has the parent -1."""

GRAPH_KINDS = ("star", "ring", "path", "tree", "grid", "hypercube", "complete", "random")
MAX_EDGES = 2_000_000


def generate(kind: str, count: int, seed: int = 0) -> Indices:
    """A connected graph on any number of nodes."""
    nodes = np.arange(count)
    later = nodes[1:]
    match kind:
        case "star":
            pairs = [(0 * later, later)]
        case "path":
            pairs = [(later - 1, later)]
        case "ring":
            pairs = [(nodes, np.roll(nodes, 1))]
        case "tree":
            pairs = [((later - 1) // 2, later)]
        case "grid":
            width = isqrt(count - 1) + 1
            inner = later[later % width > 0]
            pairs = [(inner - 1, inner), (nodes[:-width], nodes[width:])]
        case "hypercube":
            pairs = [(nodes & ~(1 << bit), nodes) for bit in range(count.bit_length())]
        case "complete":
            if count * (count - 1) // 2 > MAX_EDGES:
                raise ConfigError(
                    f"graph.kind: a complete graph on {count} nodes is past the limit of "
                    f'{MAX_EDGES:,} edges; use "random", which mixes almost as fast'
                )
            pairs = [np.triu_indices(count, 1)]
        case _:  # two rings in random order: an expander, and connected for certain
            rings = np.random.default_rng(seed).permuted([nodes, nodes], axis=1)
            pairs = [(ring, np.roll(ring, 1)) for ring in rings]
    return canonical(np.hstack(pairs).T)


def fast_mixing(count: int) -> Indices:
    return generate("hypercube" if count <= 16 else "random", count)


def canonical(edges: Any) -> Indices:
    """Without self-loops and repeats."""
    pairs = np.sort(np.array(edges, dtype=np.int64).reshape(-1, 2), axis=1)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    codes = np.sort(pairs[:, 0] << 32 | pairs[:, 1])
    codes = codes[np.diff(codes, prepend=-1) > 0]
    return np.stack([codes >> 32, codes & 0xFFFFFFFF], axis=1)


def neighbours_of(edges: Iterable[Iterable[int]]) -> Neighbours:
    neighbours = defaultdict(set)
    for i, j in edges:
        neighbours[i].add(j)
        neighbours[j].add(i)
    return neighbours


def spanning_forest(nodes: Collection[int], neighbours: Neighbours) -> Tree:
    """A shallow tree for each connected piece of the graph on these nodes."""
    members, forest = set(nodes), Tree()
    for start in nodes:
        if start not in forest:
            tree = _search(start, members, neighbours)
            if len(tree) > 2:  # the middle of a long path is near the centre
                tree = _search(next(reversed(tree)), members, neighbours)
                middle = next(reversed(tree))
                for _ in range(tree[middle][1] // 2):
                    middle = tree[middle][0]
                tree = _search(middle, members, neighbours)
            forest |= tree
    return forest


def pieces(nodes: Collection[int], neighbours: Neighbours) -> list[int]:
    """One node from each connected piece of the graph on these nodes."""
    members, seen, firsts = set(nodes), set[int](), []
    for start in nodes:
        if start not in seen:
            seen.update(_search(start, members, neighbours))
            firsts.append(start)
    return firsts


def matchings(edges: Iterable[Edge]) -> list[list[Edge]]:
    """A greedy colouring: classes of edges that share no node."""
    taken: dict[int, int] = defaultdict(int)
    classes: list[list[Edge]] = []
    for i, j in edges:
        used = taken[i] | taken[j]
        free = ~used & (used + 1)
        taken[i] |= free
        taken[j] |= free
        if free.bit_length() > len(classes):
            classes.append([])
        classes[free.bit_length() - 1].append((i, j))
    return classes


def _search(root: int, members: set[int], neighbours: Neighbours) -> Tree:
    tree, queue = {root: (-1, 0)}, [root]
    for node in queue:
        for other in sorted(neighbours[node] & members):
            if other not in tree:
                tree[other] = node, tree[node][1] + 1
                queue.append(other)
    return tree
