"""Result files, read back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpidyk.errors import ConfigError
from mpidyk.result import Result

FORMAT_VERSION = 1
TABLES = ("trace", "nodes", "processes", "certificate")
ATTRIBUTES = tuple(f.name for f in fields(Result) if f.name not in (*TABLES, "x", "edges"))


@contextmanager
def open_result(path: Path) -> Iterator[h5py.File]:
    """Open a result file; whatever is wrong with it becomes a `ConfigError`."""
    if not path.is_file():
        raise ConfigError(f"{path}: no such file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = file.attrs.get("format_version")
            if not isinstance(version, int | np.integer) or "status" not in file.attrs:
                raise ConfigError(f"{path} is not an mpidyk result: no format_version and status")
            if version > FORMAT_VERSION:
                raise ConfigError(f"{path} has format version {version}; upgrade mpidyk to read it")
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise ConfigError(f"{path} is not a readable mpidyk result: {error}") from error


def load(path: str | PathLike[str]) -> Result:
    """Read the result file of a finished, running or killed job."""
    return read_result(Path(path), with_x=True)


def read_result(path: Path, *, with_x: bool) -> Result:
    """Read a result. What another program left out of the file reads as empty or NaN."""
    blanks = {str: "", int: 0, float: np.nan}
    types: dict[str, Any] = {f.name: f.type for f in fields(Result)}
    with open_result(path) as file:
        values: dict[str, Any] = {}
        for name in ATTRIBUTES:
            value = file.attrs.get(name, blanks[types[name]])
            try:
                values[name] = types[name](value.decode() if isinstance(value, bytes) else value)
            except (TypeError, ValueError) as error:
                raise ConfigError(f"{path}: the attribute {name} is not valid: {error}") from error
        for name in TABLES:
            values[name] = _table(file.get(name))
        edges = file["edges"][()] if "edges" in file else np.empty((0, 2), np.int64)
        return Result(x=file["x"][...] if with_x else np.empty(0), edges=edges, **values)


def _table(group: object) -> dict[str, Any]:
    if not isinstance(group, h5py.Group):
        return {}
    return {
        name: (item.asstr() if h5py.check_string_dtype(item.dtype) else item)[()]
        for name, item in group.items()
        if isinstance(item, h5py.Dataset)
    }
