"""One job at a time for each output. The system frees the lock of a job that is killed."""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

PATIENCE = 2.0
"""Seconds to wait for a job that is just ending."""


class Lock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None

    def acquire(self) -> bool:
        """False if the file system has no locks; `BlockingIOError` if another job holds this."""
        deadline = time.monotonic() + PATIENCE
        while True:
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
                continue
            except OSError:
                self._descriptor = descriptor
                return False
            # The holder before may have removed the file between our open and our lock.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), self.path.stat()):
                    self._descriptor = descriptor
                    return True
            os.close(descriptor)

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                if os.fstat(self._descriptor).st_size == 0:
                    self.path.unlink()
            os.close(self._descriptor)
            self._descriptor = None
