"""What a run returns, and what each status means."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpidyk.arrays import Array, Indices


class Status(NamedTuple):
    exit_code: int
    meaning: str


STATUSES = {
    "solved": Status(0, "gap, violation and disagreement are all within the tolerance"),
    "cycle_limit": Status(3, "the cycle limit came first; the best point so far is kept"),
    "time_limit": Status(3, "the time limit came first; the best point so far is kept"),
    "stalled": Status(3, "progress ended short of the tolerance; the best point so far is kept"),
    "infeasible": Status(4, "the sets have no common point; the result holds a certificate"),
    "unbounded": Status(5, "the objective falls without end; the result holds the direction"),
    "interrupted": Status(75, "a signal asked the run to stop; --resume goes on"),
    "error": Status(1, "a node raised an exception or returned a non-finite value"),
    "running": Status(1, "the job is still running, or was killed; --resume goes on"),
}
WITHOUT_OPTIMUM = ("infeasible", "unbounded")
"""These end with a certificate, and their x, objective and bound mean nothing."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of `mpidyk.solve` or `mpidyk.load`. docs/results.md describes each field."""

    status: str
    message: str
    x: Array = field(repr=False)
    objective: float
    dual_bound: float
    gap: float
    violation: float
    disagreement: float
    accuracy: float
    tolerance: float
    cycles: int
    solve_seconds: float
    ranks: int
    method: str
    schedule: str = field(repr=False)
    total_weight: float = field(repr=False)
    config: str = field(repr=False)
    versions: str = field(repr=False)
    host: str = field(repr=False)
    trace: dict[str, Any] = field(repr=False)
    nodes: dict[str, Any] = field(repr=False)
    processes: dict[str, Any] = field(repr=False)
    edges: Any = field(repr=False)
    certificate: dict[str, Any] = field(repr=False)
    imbalance: float = 0.0
    sense: float = field(default=1.0, repr=False)
    multipliers: dict[str, Array] = field(default_factory=dict, repr=False)
    conflict: dict[str, Indices] = field(default_factory=dict, repr=False)
    names: tuple[list[str] | None, ...] = field(default=(), repr=False)
    row_names: dict[str, list[str]] = field(default_factory=dict, repr=False)
    target: Array | None = field(default=None, repr=False)
