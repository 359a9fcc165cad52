"""The place of a job's files: claimed and tried at start-up, and cleared of an earlier run."""

import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import h5py

from mpidyk.errors import ConfigError
from mpidyk.network.comm import Comm
from mpidyk.storage.checkpoints import Checkpoints
from mpidyk.storage.disk import PARTIAL, writing
from mpidyk.storage.inputs import key_that_reads
from mpidyk.storage.lock import Lock
from mpidyk.storage.reading import open_result

_CHECKPOINTS, _LOCK = ".checkpoints", ".lock"
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".npy")
_PROBE = bytes(4096)


class Earlier(NamedTuple):
    status: str
    """A result's status, or "damaged"."""
    tolerance: float = 0.0


class Output:
    """Its public methods are collective. Rank 0's path counts, with its links followed."""

    def __init__(self, name: str, comm: Comm, *, overwrite: bool) -> None:
        self.comm, self._overwrite = comm, overwrite
        self.name, self.path, token = comm.from_root(lambda: _place(name))
        self.partial = Path(f"{self.path}.{token}{PARTIAL}")
        self.checkpoints = Checkpoints(Path(f"{self.path}{_CHECKPOINTS}"), comm, token)
        self.earlier: Earlier | None = None
        self._lock, self._claimed = Lock(Path(f"{self.path}{_LOCK}")), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._claimed:
            with suppress(OSError):
                self.checkpoints.folder.rmdir()
        self._lock.release()

    def claim(self, warn: Callable[[str], None], *, on_every_rank: bool) -> None:
        """Lock the output and prove that it can be written. Nothing of value changes yet."""
        comm, probe = self.comm, self.checkpoints.fresh_partial()
        is_locked, self.earlier = comm.from_root(lambda: self._claim(probe))
        try:
            with comm.agreed(), self._refusing():
                if on_every_rank:
                    self._try_shared(probe)
        finally:
            if comm.rank == 0:
                shutil.rmtree(probe, ignore_errors=True)
        if not is_locked:
            warn(f"the file system of {self.name} has no locks: start no second job on that file")

    def _claim(self, probe: Path) -> tuple[bool, Earlier | None]:
        with self._refusing():
            is_locked, earlier = self._acquire(), self._inspect()
            self._tidy()
            self._try_writing(self.partial)
            probe.mkdir(parents=True)
        return is_locked, earlier

    def refuse_inputs(self, config: str, folder: Path) -> None:
        """A result may be an input too, as in target = "run.h5:/x"."""
        if not self.earlier:
            return
        if key := self.comm.from_root(lambda: key_that_reads(config, self.path, folder)):
            raise ConfigError(
                f"the output {self.name} is also an input ({key}); choose another with --output"
            )

    def set_aside(self, *, with_checkpoints: bool) -> Path | None:
        """Give the earlier run a numbered name, which is returned, or else overwrite it."""

        def move() -> Path | None:
            with writing(self.name):
                return self._set_aside(with_checkpoints and bool(self.checkpoints.names()))

        moved, self.earlier = self.comm.from_root(move), None
        return moved

    def _set_aside(self, has_checkpoints: bool) -> Path | None:
        if self._overwrite:
            if has_checkpoints:
                self.checkpoints.prune(keep=())
            self.path.unlink(missing_ok=True)
            return None
        if not (self.earlier or has_checkpoints):
            return None
        numbered = self._free_name()
        if has_checkpoints:
            self.checkpoints.folder.rename(f"{numbered}{_CHECKPOINTS}")
        if self.earlier:
            self.path.rename(numbered)
        given = Path(self.name)
        return numbered if given.is_symlink() else given.with_name(numbered.name)

    def _free_name(self) -> Path:
        names = (self.path.with_stem(f"{self.path.stem}.{n}") for n in itertools.count(1))
        endings = ("", _CHECKPOINTS, _LOCK)
        return next(n for n in names if not any(os.path.lexists(f"{n}{e}") for e in endings))

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ConfigError(
                f"cannot write {self.name}: {error.strerror or error}"
                f"{f' ({error.filename})' if error.filename else ''}; "
                "choose another place with --output"
            ) from error

    def _acquire(self) -> bool:
        if not self.path.parent.is_dir():
            raise ConfigError(
                f"cannot write {self.name}: there is no folder {self.path.parent}; "
                "make it, or choose another place with --output"
            )
        if self.path.exists() and not self.path.is_file():
            raise ConfigError(f"the output {self.name} is a folder or a device; name a file")
        try:
            is_locked = self._lock.acquire()
        except BlockingIOError:
            raise ConfigError(
                f"another job is writing {self.name}; wait for it, or choose another --output"
            ) from None
        self._claimed = True
        return is_locked

    def _inspect(self) -> Earlier | None:
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        try:
            with open_result(self.path) as file:
                return Earlier(str(file.attrs["status"]), float(file.attrs.get("tolerance", 0.0)))
        except ConfigError as error:
            if getattr(error.__cause__, "errno", None):
                raise  # The system refused to read it, which is no sign of damage.
            is_unreadable = error.__cause__ is not None
            if is_unreadable and (h5py.is_hdf5(self.path) or self.checkpoints.names()):
                return Earlier("damaged")
            raise ConfigError(
                f"the output {self.name} exists and is not a result that this version wrote, so "
                "it is left alone; remove it, or choose another name with --output"
            ) from error

    def _tidy(self) -> None:
        """Delete the half-written results of killed jobs."""
        pattern = re.compile(rf"{re.escape(self.path.name)}\.[0-9a-f]{{8}}{re.escape(PARTIAL)}")
        with suppress(OSError):
            for entry in self.path.parent.iterdir():
                if pattern.fullmatch(entry.name):
                    entry.unlink()
        self.checkpoints.prune(keep=self.checkpoints.names())

    def _try_shared(self, probe: Path) -> None:
        if not probe.is_dir():
            raise ConfigError(
                f"rank {self.comm.rank} does not see {self.checkpoints.folder}. Put the output on "
                "a file system that all ranks share, or set output.checkpoint_every = inf"
            )
        self._try_writing(probe / str(self.comm.rank))

    @staticmethod
    def _try_writing(path: Path) -> None:
        try:
            path.write_bytes(_PROBE)
        finally:
            with suppress(OSError):
                path.unlink()


def _place(name: str) -> tuple[str, Path, str]:
    """The name, its path, and a token for this job's unfinished files."""
    if "\0" in name or name.endswith("/") or not Path(name).name:
        raise ConfigError(f"the output {name!r} is not a file's name; try run.h5")
    if name.lower().endswith(_TABLES):
        raise ConfigError(
            f"the output {name} would be an HDF5 file, whatever its name; write run.h5, "
            "and then get a table from it with `mpidyk export run.h5 FILE`"
        )
    path = os.path.realpath(os.path.expanduser(name))  # noqa: PTH111 (Path's raises on ~typo)
    return name, Path(path), os.urandom(4).hex()
