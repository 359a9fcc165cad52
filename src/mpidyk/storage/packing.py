"""Many states in two datasets, since a dataset for each array is too slow for 10,000 nodes.

`data` holds the arrays' bytes. `index` is JSON: for each state, its range in `data` and its
entries, which are plain numbers or [offset, dtype, shape, order].
"""

import json
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np

from mpidyk.arrays import State
from mpidyk.storage.disk import as_json, get_bytes, put_bytes

_BATCH_BYTES = 1 << 20
_SCALAR = "S"


def pack(group: h5py.Group, states: dict[int, State]) -> None:
    index, arrays, end = {}, [], 0
    for number, state in states.items():
        start, entries = end, dict[str, Any]()
        for key, value in state.items():
            if type(value) in (bool, int, float):
                entries[key] = value
                continue
            array = np.asarray(value)
            if array.dtype.kind not in "biuf":
                raise TypeError(f"the state's entry {key} holds {array.dtype}, not numbers")
            # BLAS rounds by the layout, so a resumed run needs the one that it had.
            order = "F" if array.flags.fnc else _SCALAR if isinstance(value, np.generic) else "C"
            entries[key] = (end - start, array.dtype.str, array.shape, order)
            arrays.append(array.T if order == "F" else array)
            end += array.nbytes
        index[number] = (start, end, entries)
    put_bytes(group, "index", as_json(index))
    _write(group.create_dataset("data", (end,), np.uint8), arrays)


def unpack(group: h5py.Group, numbers: Iterable[int]) -> dict[int, State]:
    index, data, states = json.loads(get_bytes(group, "index")), group["data"], {}
    for number in numbers:
        start, end, entries = index[str(number)]
        content = data[start:end]
        states[number] = {
            key: _array(content, *entry) if isinstance(entry, list) else entry
            for key, entry in entries.items()
        }
    return states


def _array(content: Any, offset: int, dtype: str, shape: list[int], order: str) -> Any:
    array = np.empty(shape[::-1] if order == "F" else shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = content[offset : offset + array.nbytes]
    return array.T if order == "F" else array[()] if order == _SCALAR else array


def _write(data: h5py.Dataset, arrays: list[Any]) -> None:
    """Small arrays go in batches; large ones are not copied."""
    position, batch = 0, bytearray()

    def put(content: Any) -> None:
        nonlocal position
        if len(content):
            data[position : position + len(content)] = np.frombuffer(content, np.uint8)
            position += len(content)

    for array in arrays:
        if len(batch) + array.nbytes > _BATCH_BYTES:
            put(batch)
            batch = bytearray()
        if array.nbytes > _BATCH_BYTES:
            put(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        else:
            batch += array.tobytes()
    put(batch)
