"""What a person sees of a run: opening lines, progress and a closing summary."""

import math
import shutil
import sys
import time
from collections.abc import Callable
from threading import Timer

from mpidyk._version import VERSION
from mpidyk.cli import console, guard, launcher
from mpidyk.job.monitor import Monitor
from mpidyk.network.comm import Comm
from mpidyk.result import STATUSES, WITHOUT_OPTIMUM, Result
from mpidyk.solver.hooks import Row

_LIVE_SECONDS = 0.1
_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 1.0, 60.0
_CLEAR_LINE = "\r\x1b[K"
_HEADER = "    cycle   seconds         objective       gap  violation  disagreement"
_NEXT_STEPS = {
    "cycle_limit": "To go on, raise solver.max_cycles and add --resume.",
    "time_limit": "To go on, add --resume.",
    "stalled": "`mpidyk analyze` on the result suggests what to try.",
}


class Display(Monitor):
    """Only rank 0 talks. A quiet display still gives warnings and errors."""

    def __init__(self, comm: Comm, *, quiet: bool, stop: Callable[[], bool] = bool) -> None:
        self._comm, self._stop = comm, stop
        self._talks = comm.rank == 0 and not quiet
        self._live = self._talks and launcher.on_terminal()
        self._pause = _LIVE_SECONDS if self._live else _FIRST_LINE_SECONDS
        self._next = time.monotonic() + self._pause if self._talks else math.inf
        self._has_header = self._line_is_open = False
        self._watchdog: Timer | None = None
        self._details = ""

    def begin(self, description: dict[str, str]) -> None:
        if self._talks:
            console.say(f"mpidyk {VERSION}")
            console.say_table(description)

    def note(self, text: str) -> None:
        if self._talks:
            self._clear()
            console.say(text)

    def warn(self, text: str) -> None:
        if self._comm.rank == 0:
            self._clear()
            console.complain("warning", text)

    def observe(self, row: Row) -> None:
        if (now := time.monotonic()) < self._next:
            return
        if not self._has_header:
            console.say()
            console.say(_HEADER)
            self._has_header = True
        line = (
            f"{int(row['cycle']):>9} {row['seconds']:>9.1f} {row['objective']:>17.10g} "
            f"{row['gap']:>9.1e} {row['violation']:>10.1e} {row['disagreement']:>13.1e}"
        )
        if self._live:
            console.write(sys.stdout, _CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1])
            self._line_is_open = True
        else:
            console.say(line)
            self._pause = min(1.5 * self._pause, _LONGEST_SILENCE)
        self._next = now + self._pause

    def wants_stop(self) -> bool:
        return self._stop()

    def failing(self, message: str) -> None:
        if self._comm.size > 1 and self._watchdog is None:
            self._watchdog = guard.watchdog(self._comm, message, STATUSES["error"].exit_code)

    def end(self, details: str) -> None:
        if self._watchdog:
            self._watchdog.cancel()
        if self._line_is_open:
            console.say()
        self._line_is_open, self._details = False, details

    def summarize(self, result: Result, name: str) -> None:
        if result.status == "error":
            if self._comm.rank == 0:
                if self._details:
                    console.say_on_stderr(self._details)
                console.complain("error", result.message)
        elif self._talks:
            console.say()
            console.say(f"{result.status}: {result.message or STATUSES[result.status].meaning}")
            console.say_table(_figures(result) | {"result": name})
            if result.status in _NEXT_STEPS and exit_code(result):
                console.say(_NEXT_STEPS[result.status])

    def _clear(self) -> None:
        if self._line_is_open:
            console.write(sys.stdout, _CLEAR_LINE)
            self._line_is_open = False


def exit_code(result: Result) -> int:
    if result.status == "cycle_limit" and result.tolerance == 0:
        return 0
    return STATUSES[result.status].exit_code


def _figures(result: Result) -> dict[str, str]:
    ranks = f"{result.ranks:,} rank{'s' * (result.ranks != 1)}"
    cost = {"cycles": f"{result.cycles:,} in {result.solve_seconds:,.2f} s on {ranks}"}
    if result.status in WITHOUT_OPTIMUM:
        return cost
    return {
        "objective": f"{result.objective:.12g}",
        "dual bound": f"{result.dual_bound:.12g}",
        "gap": f"{result.gap:.2g}",
        "violation": f"{result.violation:.2g}",
        "disagreement": f"{result.disagreement:.2g}",
        "accuracy": f"{result.accuracy:.2g} (tolerance {result.tolerance:g})",
    } | cost
