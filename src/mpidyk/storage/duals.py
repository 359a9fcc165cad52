"""/duals and /memory of a result: node i has values[start[i] : start[i] + length[i]]."""

from collections.abc import Iterable, Iterator

import h5py
import numpy as np

from mpidyk.arrays import Array
from mpidyk.network.comm import Comm
from mpidyk.result import Start

CHUNK = 1 << 20


class Stream:
    """Each node's array on its way to rank 0, which never holds more than a chunk of others'."""

    def __init__(self, comm: Comm, name: str, own: dict[int, Array]) -> None:
        """Collective, as is exhausting `chunks`."""
        by_rank = comm.allgather({node: values.size for node, values in own.items()})
        nodes = [node for sizes in by_rank for node in sizes]
        sizes = np.array([size for sizes in by_rank for size in sizes.values()], np.int64)
        self._start, self._length = np.empty_like(sizes), np.empty_like(sizes)
        self._start[nodes], self._length[nodes] = np.cumsum(sizes) - sizes, sizes
        self._name, self._total = name, int(sizes.sum())
        self.chunks = self._gathered(comm, own)

    def store(self, file: h5py.File) -> None:
        group = file.create_group(self._name)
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


def size(file: h5py.File) -> int:
    return sum(file[f"{name}/values"].size for name in ("duals", "memory") if name in file)


def read(file: h5py.File, nodes: Iterable[int] | None = None) -> Start | None:
    """Of those of these nodes that the file has; None asks for all."""
    if "duals" not in file:
        return None
    count = len(file["duals/start"])
    wanted = range(count) if nodes is None else [int(node) for node in nodes if node < count]

    def arrays(group: h5py.Group) -> dict[int, Array]:
        start = group["start"][()]
        end, values = start + group["length"][()], group["values"]
        if len(wanted) == count:
            values = values[()]
        return {node: values[start[node] : end[node]] for node in wanted}

    return Start(count, arrays(file["duals"]), arrays(file["memory"]) if "memory" in file else {})
