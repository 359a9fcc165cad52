"""Where to draw the nodes of a graph, at a cost that suits its size."""

from typing import Any

import numpy as np

from mpidyk.arrays import Array, Indices

MAX_SPRING_NODES = 100
PIVOTS = 30


def positions(count: int, edges: Indices) -> Array:
    """A point of the plane for each node; the same graph always gets the same points."""
    from scipy.sparse import coo_array, csgraph

    ends = edges.astype(np.int32).T
    graph = coo_array((np.ones(len(edges)), (ends[0], ends[1])), shape=(count, count)).tocsr()
    is_connected = csgraph.connected_components(graph, directed=False)[0] == 1
    is_dense = len(edges) > count**2 / 4
    if count <= 3 or is_dense or not is_connected:
        return _polar(np.arange(count) / count, np.ones(count))
    degrees = np.bincount(edges.ravel(), minlength=count)
    if len(edges) == count - 1:
        return _tree(graph, degrees)
    start = _from_hops(graph, count)
    return _springs(start, edges) if count <= MAX_SPRING_NODES else start


def _polar(turns: Array, radii: Array) -> Array:
    angles = 2 * np.pi * turns
    return radii[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])


def _tree(graph: Any, degrees: Indices) -> Array:
    """Rings by depth around a central node; a path is bent into an open circle."""
    from scipy.sparse import csgraph

    count, is_path = len(degrees), degrees.max() <= 2
    root = int(degrees.argmin()) if is_path else _middle(graph)
    order, parents = csgraph.depth_first_order(graph, root, directed=False)
    if is_path:
        return _polar((np.argsort(order) + 1) / (count + 1), np.ones(count))
    leaves = (degrees == 1).astype(np.float64)
    before = np.empty(count)
    before[order] = np.cumsum(leaves[order]) - leaves[order]
    for node in order[:0:-1]:
        leaves[parents[node]] += leaves[node]
    return _polar((before + leaves / 2) / leaves[root], _hops(graph, root))


def _middle(graph: Any) -> int:
    """The node halfway along a longest path of a tree."""
    from_end = _hops(graph, int(_hops(graph, 0).argmax()))
    return int(np.maximum(from_end, _hops(graph, int(from_end.argmax()))).argmin())


def _hops(graph: Any, node: int) -> Array:
    from scipy.sparse import csgraph

    return csgraph.dijkstra(graph, directed=False, indices=node, unweighted=True)


def _from_hops(graph: Any, count: int) -> Array:
    """Brandes and Pich's pivot MDS: scaling from the distances to a few far-apart nodes."""
    rows = [_hops(graph, 0)]
    while len(rows) < min(PIVOTS, count):
        rows.append(_hops(graph, int(np.min(rows, axis=0).argmax())))
    squares = np.square(rows).T
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    points = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    # Nodes that are equally far from every pivot would hide one another.
    jitter = np.random.default_rng(0).uniform(-1, 1, points.shape) * 0.05 / np.sqrt(count)
    return points / np.abs(points).max() + jitter


def _springs(start: Array, edges: Indices) -> Array:
    import networkx as nx

    graph = nx.empty_graph(len(start))
    graph.add_edges_from(edges.tolist())
    return np.array(list(nx.kamada_kawai_layout(graph, pos=dict(enumerate(start))).values()))
