"""USR1, TERM and Ctrl-C ask the run to stop at its next consistent point."""

import signal
import time
from typing import Any, Self

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_ECHO_SECONDS = 1.0
"""One Ctrl-C may come twice within this time: from the terminal and from the launcher."""


class StopSignals:
    def __init__(self) -> None:
        self.received = False
        self._first_ctrl_c: float | None = None

    def __enter__(self) -> Self:
        self._before = {number: signal.getsignal(number) for number in _SIGNALS}
        for number in _SIGNALS:
            signal.signal(number, self._handle)
            # MPI's start-up and HDF5 do not all retry a call that a signal broke off.
            signal.siginterrupt(number, False)
        return self

    def __exit__(self, *exception: object) -> None:
        # Schedulers repeat their signal, and the repeat must not replace the exit code.
        for number, before in self._before.items():
            signal.signal(number, signal.SIG_IGN if self.received else before)

    def _handle(self, number: int, frame: Any) -> None:
        self.received = True
        if number != signal.SIGINT:
            return
        if self._first_ctrl_c is None:
            self._first_ctrl_c = time.monotonic()
        elif time.monotonic() - self._first_ctrl_c > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
