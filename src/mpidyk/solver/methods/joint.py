"""What the methods share that take Newton steps on the joint model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from mpidyk.arrays import Array, Indices, State, numbers, prefixed
from mpidyk.solver.joint import shares
from mpidyk.solver.methods.method import Method, Outcome, Proof, Ray
from mpidyk.solver.setting import Setting
from mpidyk.solver.shard import Node
from mpidyk.solver.verdict import rays
from mpidyk.solver.verdict.conflict import proof_from
from mpidyk.solver.verdict.optimality import Candidate, Evidence
from mpidyk.solver.verdict.reading import Flags


@dataclass
class Progress:
    """The numbers that a checkpoint keeps of a method. Each adds its own."""

    cycles: int = 0
    idle: int = 0
    """Cycles since the accuracy last halved."""
    accuracy: float = inf
    violation: float = inf
    is_falling: bool = False
    """Whether a ray is known, so that all that is left to find is a feasible point."""


class Joint(Method):
    """A cycle is one Newton step."""

    vectors: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    """The attributes that a checkpoint keeps: over the variables, and over the rows."""
    endurance: int
    """So many idle cycles spend the method."""
    progress: Any

    def __init__(self, setting: Setting) -> None:
        self.setting, self.shard, self.model = setting, setting.shard, setting.model
        self.tolerance, self.optimality = setting.settings.tolerance, setting.optimality
        self.ray = np.zeros(self.model.size)
        self.point: Candidate | None = None
        self.moves: tuple[Array, Array] | None = None
        """The last changes of x and y, if they may show that there is no optimum."""

    def advance(self) -> tuple[Candidate, Indices | None]:
        """The new point, and the variables that it puts at a kink."""
        raise NotImplementedError

    def absorb(self, evidence: Evidence) -> None:
        """Hear the certificate of the last point."""

    def take(self, cycle: int, flags: Callable[[], Flags]) -> Outcome:
        model, progress = self.model, self.progress
        start, waited = perf_counter(), sum(model.comm.seconds()) + self.shard.seconds()
        point, zeros = self.advance()
        self.point = point._replace(x=model.tidy(point.x, zeros))
        self.evidence = evidence = self.optimality.read(self.point, flags())
        waited -= sum(model.comm.seconds()) + self.shard.seconds()
        model.charge(perf_counter() - start + waited)
        self.absorb(evidence)
        progress.cycles, progress.idle = progress.cycles + 1, progress.idle + 1
        if evidence.reading.accuracy < progress.accuracy / 2:
            progress.idle, progress.accuracy = 0, evidence.reading.accuracy
        if progress.is_falling:
            evidence.reading.accuracy = inf
        self.is_spent |= progress.idle > self.endurance
        mean = model.fold.flat(model.widen(self.point.x))
        return Outcome(evidence.reading, mean, evidence.violations)

    def prove(self, cycle: int, violation: float, last: bool) -> Proof | Ray | None:
        model, progress, evidence = self.model, self.progress, self.evidence
        assert self.point
        x, y, responses = self.point
        is_feasible = evidence.excess <= (self.tolerance or 1e-8)
        if progress.is_falling and is_feasible:
            return Ray(model.fold.flat(model.widen(self.ray)))
        if self.moves is None:
            return None
        is_stuck = not evidence.reading.violation < progress.violation / 2
        progress.violation = evidence.reading.violation
        if is_stuck and not is_feasible:
            for ray, sets in ((self.moves[1], None), (y, responses)):
                if found := rays.contradiction(model, x, evidence.lengths, ray, sets):
                    return proof_from(self.setting, found, x, evidence.lengths, sets)
        if not (evidence.reading.is_bound or progress.is_falling) and progress.idle:
            descent = rays.descent(model, x, self.moves[0], self.setting.metric)
            if descent is not None:
                # So far out, any violation looks small. A feasible point is sought anew, nearby.
                self.ray, self.progress = descent, type(progress)(is_falling=True)
                self.moves, self.is_spent = None, False
                model.stop_falling()
                self.begin(False)
        return None

    def settle(self) -> None:
        if self.point:
            shares.hand_out(self.model, self.point)

    def shared_state(self) -> State:
        names = (*self.vectors, *["ray"] * self.progress.is_falling)
        vectors, rows = ({name: getattr(self, name) for name in own} for own in (names, self.rows))
        self._packed = self.model.pack(vectors, rows)
        return prefixed("progress", asdict(self.progress)) | prefixed(
            "sizes", self.optimality.state()
        )

    def node_state(self, node: Node) -> State:
        return self._packed.pop(node.id)

    def restore(self, shared: State, nodes: dict[int, State]) -> None:
        self.progress = type(self.progress)(**numbers("progress", shared))
        vars(self.optimality).update(numbers("sizes", shared))
        for name in (*self.vectors, *["ray"] * self.progress.is_falling):
            setattr(self, name, self.model.unpack_vector(nodes, name))
        for name in self.rows:
            setattr(self, name, self.model.unpack_rows(nodes, name))
        if self.progress.is_falling:
            self.model.stop_falling()
