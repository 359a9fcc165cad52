"""Digests of a node's values, by which a resumed run knows that its problem is the same."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from mpidyk.arrays import is_sparse

_MOST_KEPT = 2**22
"""An array with more entries is digested at once, so as not to be kept for this alone."""
_BLOCK = 2**20


def fingerprint(values: Mapping[str, Any]) -> Callable[[], dict[str, str]]:
    early = {
        key: digest(value)
        for key, value in values.items()
        if (is_sparse(value) or isinstance(value, np.ndarray)) and value.size > _MOST_KEPT
    }
    late = {key: value for key, value in values.items() if key not in early}
    return lambda: early | {key: digest(value) for key, value in late.items()}


def digest(value: Any) -> str:
    hashed = hashlib.sha1(usedforsecurity=False)
    for piece in _pieces(value, 0):
        hashed.update(piece.encode(errors="replace") + b"\0" if isinstance(piece, str) else piece)
    return hashed.hexdigest()[:16]


def _pieces(value: Any, depth: int) -> Iterator[Any]:
    """Text and buffers that are the same in every process: never an address."""
    if is_sparse(value):
        rows = value.tocsr()
        yield f"sparse {rows.shape}"
        for part in (rows.indptr, rows.indices, rows.data):
            yield from blocks_of(part)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        yield str(value.shape)
        yield from blocks_of(np.asarray(value))
    elif isinstance(value, float):
        yield from _pieces(np.float64(value), depth)
    elif value is None or isinstance(value, str | int | bytes | range | os.PathLike):
        yield str(value)
    elif depth > 12:
        yield "..."
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), depth + 1)
    elif isinstance(value, list | tuple):
        yield f"list {len(value)}"
        for item in value:
            yield from _pieces(item, depth + 1)
    elif hasattr(value, "to_numpy"):
        yield from _pieces(value.to_numpy(), depth + 1)
    elif isinstance(value, partial):
        yield from _pieces([value.func, value.args, value.keywords], depth + 1)
    else:
        yield getattr(value, "__qualname__", type(value).__qualname__)


def blocks_of(array: np.ndarray) -> Iterator[Any]:
    """Its entries in C order as doubles, whatever its type and layout, without a whole copy."""
    if array.ndim < 2 or array.flags.c_contiguous:
        array = array.reshape(-1)
    step = max(1, _BLOCK * len(array) // max(array.size, 1))
    for start in range(0, len(array) if array.size else 0, step):
        yield np.ascontiguousarray(array[start : start + step], np.float64).data
