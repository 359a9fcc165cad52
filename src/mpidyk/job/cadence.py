"""When to save."""

import time

SHORTEST, LONGEST = 5.0, 300.0
"""Seconds between saves by default, unless they cost too much."""
SHARE = 0.01
"""The part of a run's time that saving may take by default."""
_BYTES_A_SECOND = 200e6


class Cadence:
    """Every so many seconds; for None, a quarter of the time so far, within the limits above."""

    def __init__(self, every: float | None) -> None:
        self._every = every
        self._start = self._last = time.monotonic()
        self._interval = SHORTEST if every is None else every
        self.needs_estimate = every is None
        """Whether the cost of the first save has yet to be foreseen."""

    def is_due(self) -> bool:
        return time.monotonic() - self._last >= self._interval

    def estimate(self, size: int) -> None:
        """Put off the first save if this many bytes would take too long to write."""
        self.needs_estimate = False
        self._interval = max(SHORTEST, size / _BYTES_A_SECOND / SHARE)

    def saved(self, cost: float) -> None:
        self._last = time.monotonic()
        if self._every is None:
            usual = min(max((self._last - self._start) / 4, SHORTEST), LONGEST)
            self._interval = max(usual, cost / SHARE)
