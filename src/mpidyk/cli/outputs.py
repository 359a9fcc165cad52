"""The files that `export` and `analyze` write: never over a result or an input, and never half."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import h5py

from mpidyk.errors import ConfigError
from mpidyk.storage.disk import PARTIAL
from mpidyk.storage.inputs import key_that_may_read


def refuse_results(path: Path, what: str) -> None:
    """This covers results under any name, and `--csv *.h5` with the file name forgotten."""
    with _refusing(path):
        if path.is_file() and h5py.is_hdf5(path):
            raise ConfigError(f"{what} would overwrite a result; choose another name")


def refuse_inputs(path: Path, what: str, configs: Mapping[Path, str]) -> None:
    """`configs` are those of results, by their files."""
    for result, config in configs.items() if path.is_file() else ():
        if key := key_that_may_read(config, path, result):
            raise ConfigError(
                f"{what} would overwrite what may be an input of {result} ({key}); "
                "choose another name"
            )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A link is followed, and a pipe or a device is written as it is."""
    with _refusing(path):
        if path.exists() and not path.is_file():
            with path.open("wb") as file:
                yield file
            return
        final = Path(os.path.realpath(path))
        if final.exists() and not os.access(final, os.W_OK):
            raise ConfigError(f"cannot write {path}: it is read-only")
        partial = final.with_name(f"{os.urandom(4).hex()}{PARTIAL}")
        try:
            with partial.open("xb") as file:
                with suppress(OSError):
                    shutil.copymode(final, partial)
                yield file
            partial.replace(final)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror or error}") from error
