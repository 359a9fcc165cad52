"""Whether a file is one that a run reads, as far as the run's config tells."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

_OUTPUTS = ("output.file", "solver.warm_start")
_NO_FILES = ("name", "kind", "use", "method")


def key_that_reads(config: str, path: Path, folder: Path) -> str | None:
    """For a config whose file names are relative to `folder`."""
    for key, name in _file_names(config):
        with suppress(OSError, ValueError, RuntimeError):
            if (folder / Path(name).expanduser()).samefile(path):
                return key
    return None


def key_that_may_read(config: str, path: Path, result: Path) -> str | None:
    """A result does not know its config's folder, so any file of an input's name may be one."""
    names = {path.name.casefold(), Path(os.path.realpath(path)).name.casefold()}
    for key, name in _file_names(config):
        pattern = name.rpartition("/")[2].casefold()
        if any(own == pattern or fnmatchcase(own, pattern) for own in names):
            return key
    return key_that_reads(config, path, Path()) or key_that_reads(config, path, result.parent)


def _file_names(config: str) -> Iterator[tuple[str, str]]:
    try:
        document = json.loads(config)
    except ValueError:
        return
    for key, text in _strings(document):
        if key not in _OUTPUTS and key.rpartition(".")[2] not in _NO_FILES:
            yield key, text
            yield from ((key, text[:end]) for end, letter in enumerate(text) if letter == ":")


def _strings(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Every string in a config, with its dotted key."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _strings(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item, key)
