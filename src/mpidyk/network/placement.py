"""Which rank holds which node."""

import numpy as np

from mpidyk.arrays import Indices


def place(count: int, ranks: int, edges: Indices | None) -> Indices:
    """Each node's rank: in consecutive runs, unless METIS finds fewer edges to cut."""
    runs = np.arange(count) * ranks // count
    if edges is None or ranks in (1, count) or crossing(runs, edges) < 2 * ranks:
        return runs
    import pymetis

    both = np.vstack([edges, edges[:, ::-1]])
    both = both[np.argsort(both[:, 0], kind="stable")]
    graph = pymetis.CSRAdjacency(np.searchsorted(both[:, 0], np.arange(count + 1)), both[:, 1])
    parts = np.array(pymetis.part_graph(ranks, graph, recursive=True)[1], dtype=np.int64)
    loads = np.bincount(parts, minlength=ranks)
    balanced = loads.min() > 0 and loads.max() <= 1.05 * np.bincount(runs).max()
    return parts if balanced and crossing(parts, edges) < crossing(runs, edges) else runs


def crossing(owner: Indices, edges: Indices) -> int:
    return int(np.count_nonzero(owner[edges[:, 0]] != owner[edges[:, 1]]))
