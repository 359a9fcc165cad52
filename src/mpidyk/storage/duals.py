"""The group /duals of a result: node i has values[start[i] : start[i] + length[i]]."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np

from mpidyk.arrays import Array
from mpidyk.errors import ConfigError
from mpidyk.network.comm import Comm
from mpidyk.storage.reading import open_result

CHUNK = 1 << 20


class Stream:
    """All nodes' duals on their way to rank 0, which never holds more than a chunk of others'."""

    def __init__(self, comm: Comm, own: dict[int, Array]) -> None:
        """Collective, as is exhausting `chunks`."""
        by_rank = comm.allgather({node: values.size for node, values in own.items()})
        nodes = [node for sizes in by_rank for node in sizes]
        sizes = np.array([size for sizes in by_rank for size in sizes.values()], np.int64)
        self._start, self._length = np.empty_like(sizes), np.empty_like(sizes)
        self._start[nodes], self._length[nodes] = np.cumsum(sizes) - sizes, sizes
        self._total = int(sizes.sum())
        self.chunks = self._gathered(comm, own)

    def store(self, file: h5py.File) -> None:
        group = file.create_group("duals")
        group["start"], group["length"] = self._start, self._length
        values = group.create_dataset("values", (self._total,), np.float64)
        for start, pieces in self.chunks:
            chunk = np.concatenate(pieces)
            values[start : start + chunk.size] = chunk

    def _gathered(self, comm: Comm, own: dict[int, Array]) -> Iterator[tuple[int, list[Array]]]:
        nodes = np.array(list(own), np.int64)
        starts = self._start[nodes]
        ends = starts + self._length[nodes]
        for low in range(0, self._total, CHUNK):
            inside = (starts < low + CHUNK) & (ends > low)
            pieces = [
                own[node].reshape(-1)[max(low - start, 0) : low + CHUNK - start]
                for node, start in zip(nodes[inside], starts[inside], strict=True)
            ]
            yield low, comm.gather(np.concatenate([np.empty(0), *pieces]))


def read(path: Path, nodes: Iterable[int], count: int) -> dict[int, Array]:
    """The duals of these nodes, of a problem that has `count`."""
    if not path.exists():
        raise ConfigError(f"solver.warm_start: there is no {path}; name an earlier result")
    with open_result(path) as file:
        if "duals" not in file:
            raise ConfigError(
                f"cannot start from {path}: a result with status {file.attrs['status']} has no "
                "duals. Take one that was solved, interrupted or stopped by a limit"
            )
        start, length, values = (file["duals"][name] for name in ("start", "length", "values"))
        if len(start) != count:
            raise ConfigError(
                f"cannot start from {path}: it has {len(start):,} nodes and this problem has "
                f"{count:,}. A warm start needs the same nodes"
            )
        start, end = start[()], start[()] + length[()]
        duals = {int(node): values[start[node] : end[node]] for node in nodes}
    for node, found in duals.items():
        if not np.isfinite(found).all():
            raise ConfigError(f"cannot start from {path}: the duals of node {node} are not finite")
    return duals
