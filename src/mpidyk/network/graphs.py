"""Undirected graphs, as sorted rows (i, j) with i < j.

Every rank has all the edges as an array, but makes Python objects only of those near its nodes.
The generators and searches are a few lines each. They stay here because importing a graph library
takes longer than solving a small problem; SciPy takes over the searches of large graphs.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cache
from math import isqrt
from typing import Any, TypeAlias

import numpy as np

from mpidyk.arrays import Indices
from mpidyk.errors import ConfigError

Edge: TypeAlias = tuple[int, int]
Tree: TypeAlias = dict[int, tuple[int, int]]
"""Each node's parent and depth, in order of depth. A root has the parent -1."""

GRAPH_KINDS = ("star", "ring", "path", "tree", "grid", "hypercube", "complete", "random")
MAX_EDGES = 2_000_000
_LARGE = 5000
"""From so many nodes on, a search in Python takes longer than importing SciPy's."""


class Neighbours(dict[int, set[int]]):
    """Each node's, looked up when first asked for."""

    def __init__(self, edges: Indices) -> None:
        self.arcs = np.sort(edges[:, ::-1] << 32 | edges, axis=None)
        """Each edge both ways, with its start in the upper half of the bits."""

    def __missing__(self, node: int) -> set[int]:
        start, stop = self.arcs.searchsorted((node << 32, (node + 1) << 32)).tolist()
        found = self[node] = {arc & 0xFFFFFFFF for arc in self.arcs[start:stop].tolist()}
        return found

    def among(self, nodes: Indices) -> Any:
        """The sparse adjacency matrix of these nodes, which are in increasing order."""
        from scipy.sparse import csr_array

        starts, ends = self.arcs >> 32, self.arcs & 0xFFFFFFFF
        places = np.full(max(nodes[-1], starts.max(initial=0)) + 1, -1, np.int32)
        places[nodes] = np.arange(nodes.size)
        starts, ends = places[starts], places[ends]
        inner = (starts >= 0) & (ends >= 0)
        return csr_array((np.ones(inner.sum()), (starts[inner], ends[inner])), (nodes.size,) * 2)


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
    return _hypercube(count).copy() if count <= 16 else generate("random", count)


@cache
def _hypercube(count: int) -> Indices:
    """Small problems are solved in loops."""
    return generate("hypercube", count)


def canonical(edges: Any) -> Indices:
    """Without self-loops and repeats."""
    pairs = np.sort(np.array(edges, dtype=np.int64).reshape(-1, 2), axis=1)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    codes = np.sort(pairs[:, 0] << 32 | pairs[:, 1])
    codes = codes[np.diff(codes, prepend=-1) > 0]
    return np.stack([codes >> 32, codes & 0xFFFFFFFF], axis=1)


def neighbours_of(edges: Indices | Iterable[Sequence[int]]) -> Neighbours:
    pairs = edges if isinstance(edges, np.ndarray) else list(edges)
    return Neighbours(np.asarray(pairs, np.int64).reshape(-1, 2))


def spanning_forest(
    nodes: Collection[int], neighbours: Neighbours, near: Collection[int] | None = None
) -> Tree:
    """A shallow tree for each connected piece of the graph on these nodes, in increasing order.

    With `near`, nodes that are neither among those nor children of them may be left out.
    """
    if len(nodes) >= _LARGE and (large := _large_tree(nodes, neighbours, near)) is not None:
        return large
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
    """The least node of each connected piece of the graph on these nodes, in increasing order."""
    if len(nodes) >= _LARGE:
        from scipy.sparse.csgraph import connected_components

        ids = np.fromiter(nodes, np.int64)
        labels = connected_components(neighbours.among(ids), connection="strong")[1]
        return np.sort(ids[np.unique(labels, return_index=True)[1]]).tolist()
    members, seen, firsts = set(nodes), set[int](), []
    for start in nodes:
        if start not in seen:
            seen.update(_search(start, members, neighbours))
            firsts.append(start)
    return firsts


def colours(edges: Indices, count: int) -> Indices:
    """Greedily, a colour for each edge that no other edge at its ends has."""
    taken, found = [0] * count, []
    for i, j in zip(*edges.T.tolist(), strict=True):
        used = taken[i] | taken[j]
        free = ~used & (used + 1)
        taken[i] |= free
        taken[j] |= free
        found.append(free.bit_length())
    return np.array(found, np.int64) - 1


def _large_tree(
    nodes: Collection[int], neighbours: Neighbours, near: Collection[int] | None
) -> Tree | None:
    """The very tree that the searches in Python find; None if the graph is in pieces."""
    from scipy.sparse.csgraph import breadth_first_order

    ids = np.fromiter(nodes, np.int64)
    graph = neighbours.among(ids)
    order, parents = breadth_first_order(graph, 0)
    if order.size < ids.size:
        return None
    order, parents = breadth_first_order(graph, order[-1])
    middle = order[-1]
    for _ in range(_depths(parents)[middle] // 2):
        middle = parents[middle]
    order, parents = breadth_first_order(graph, middle)
    table = np.stack([ids, np.where(parents < 0, -1, ids[parents.clip(0)]), _depths(parents)])
    table = table[:, order]
    if near is not None:
        table = table[:, np.isin(table[:2], list(near)).any(axis=0)]
    return {node: (parent, depth) for node, parent, depth in zip(*table.tolist(), strict=True)}


def _depths(parents: Indices) -> Indices:
    """Each node jumps to ever higher ancestors, twice as far each time."""
    depths, above = (
        (parents >= 0).astype(np.int64),
        np.where(parents < 0, parents.argmin(), parents),
    )
    while (further := depths[above]).any():
        depths, above = depths + further, above[above]
    return depths


def _search(root: int, members: set[int], neighbours: Neighbours) -> Tree:
    tree, queue = {root: (-1, 0)}, [root]
    for node in queue:
        for other in sorted(neighbours[node] & members):
            if other not in tree:
                tree[other] = node, tree[node][1] + 1
                queue.append(other)
    return tree
