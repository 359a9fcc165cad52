"""An interior point phase, for problems whose nodes are all piecewise linear or quadratic.

There the dual has a kink wherever a row starts or ceases to bind, and L-BFGS crosses them a few at
a time. Mehrotra's method rounds them all off at once. Its Newton system is the edge sweep with
curvature, so still only edges carry vectors, and its multipliers are a valid dual point, so the
certificate is the usual one. If it gets stuck, L-BFGS goes on from the better of the two points.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from mpidyk.arrays import Array, State, largest, numbers, prefixed, unprefixed
from mpidyk.functions.rows.barrier import MARGIN, Move
from mpidyk.functions.treatment import Term
from mpidyk.network.comm import Comm
from mpidyk.solver.methods.accelerated import Accelerated
from mpidyk.solver.methods.curvature import CurvedSweep
from mpidyk.solver.methods.method import Method, Trial
from mpidyk.solver.shard import Node, Point
from mpidyk.solver.verdict.certificate import Reading

if TYPE_CHECKING:
    from mpidyk.functions.rows.linearised import Linearised

_PATIENCE = 12
"""How many iterations may pass that neither halve the error nor raise the dual bound."""


@dataclass
class _Phase:
    delay: int
    active: bool = False
    idle: int = 0
    error: float = inf
    noise: float = 0.0
    left: float = 1.0
    """The share of the first infeasibility that remains."""
    bound: float = -inf
    """The dual bound that L-BFGS had reached, or the best since."""


def first_cycle(comm: Comm, terms: Mapping[int, Term], curved: CurvedSweep) -> int | None:
    """How many cycles L-BFGS has to itself; None if the problem is not one for this phase.

    An iteration handles every row and factorises anew, so where that is costly, working sets get
    their chance first. One exact step shows a polyhedron's scale, and whether it is empty.
    """
    functions = [term.function for term in terms.values()]
    fits = all(term.use == "prox" and term.function.is_piecewise for term in terms.values())
    kinks = max(function.row_count for function in functions)
    rows = max(function.row_count * function.is_set for function in functions)
    unfit, kinks, rows = np.max(comm.allgather((not fits, kinks, rows)), axis=0).tolist()
    if unfit or not kinks:
        return None
    if rows <= 5000 and (curved.largest <= 400 or not rows):
        return min(rows, 1)
    return 25 + rows // 5000


class Interior(Method):
    """L-BFGS for `delay` cycles, then the interior point method, then L-BFGS again."""

    ascends = False

    def __init__(
        self, fast: Accelerated, curved: CurvedSweep, terms: Mapping[int, Term], delay: int
    ) -> None:
        self.fast, self.curved, self.terms = fast, curved, terms
        self.shard, self.comm, self.phase = fast.shard, fast.shard.layout.comm, _Phase(delay)
        self.x = np.zeros(self.shard.layout.length)
        self.views: dict[int, Linearised] = {}

    def begin(self) -> None:
        """Only L-BFGS gains from a warm start."""
        self.fast.begin()
        self.phase.delay += 10

    def advance(self, cycle: int) -> Trial:
        if cycle == self.phase.delay:
            self._start()
        if not self.phase.active:
            return self.fast.advance(cycle)
        shard, moved = self.shard, self._iterate()
        for node in shard.nodes:
            node.z[:], node.conjugate = self.views[node.id].dual(self.x[node.part])
            node.residual, node.steps = moved, node.steps + 1
        shard.x[:] = self.x
        x = self.fast.mean(shard.target - shard.z / shard.weight, self.fast.traffic)
        return Trial(Point(x, *shard.point()[1:]), self.x)

    def absorb(self, trial: Trial, reading: Reading) -> None:
        phase = self.phase
        if not phase.active:
            self.fast.absorb(trial, reading)
            return
        phase.idle, phase.noise = phase.idle + 1, reading.noise
        if reading.dual_bound > phase.bound + 0.05 * abs(reading.gap) + 100 * reading.noise:
            phase.idle = 0
        if reading.dual_bound > phase.bound:
            phase.bound = reading.dual_bound
            self.fast.restart(trial.point.x + trial.point.z / self.shard.weight)
        if (error := reading.accuracy + phase.left) < phase.error / 2:
            phase.idle, phase.error = 0, error
        if phase.idle > _PATIENCE:
            self._finish()

    def shift(self, drift: Array) -> None:
        self.fast.shift(drift)

    def _start(self) -> None:
        shard, fast = self.shard, self.fast
        self.x = fast.mean(fast.base_mean if self.phase.delay else shard.target, fast.traffic)
        spread = max(largest(self.x - shard.target), largest(self.x - shard.x))
        sizes = spread, largest(shard.z) + spread * float(np.max(shard.weight))
        length, force = np.max(self.comm.allgather(sizes), axis=0).tolist()
        self._linearise(100 * force or 1.0, 10 * length or 1.0)
        self.phase.active, self.phase.bound = True, fast.search.base_bound

    def _linearise(self, force: float, length: float) -> None:
        from mpidyk.functions.rows.linearised import Linearised

        self.views = {
            n.id: Linearised(self.terms[n.id], n.weight, self.x[n.part], force, length)
            for n in self.shard.nodes
        }

    def _finish(self) -> None:
        self.phase.active, self.views = False, {}
        self.fast.restart(self.fast.centre)

    def _iterate(self) -> float:
        """A predictor and a corrector. Returns how far the full step would move x."""
        barriers = [view.barrier for view in self.views.values()]
        self.curved.load([view.hessian() for view in self.views.values()], self.fast.traffic)
        _, moves, length = self._direction([0 * barrier.gaps for barrier in barriers])
        pairs = list(zip(barriers, moves, strict=True))
        sums = np.sum([(b.gaps.size, b.product(), b.product(m, length)) for b, m in pairs], axis=0)
        self.comm.allreduce(sums)
        count, product, predicted = sums
        goal = (predicted / product) ** 3 * product / count
        step, moves, length = self._direction([goal - length * m.gaps * m.slacks for m in moves])
        if not length:
            self.phase.idle = _PATIENCE
            return inf
        for barrier, move in zip(barriers, moves, strict=True):
            barrier.advance(move, length)
        self.x = self.x + length * step
        self.phase.left *= 1 - length
        # Where rows tie, x creeps on long after the objective has no digits left to show for it.
        return largest(step) * (1e-4 if 0 < product < 100 * self.phase.noise else 1.0)

    def _direction(self, goals: list[Array]) -> tuple[Array, list[Move], float]:
        """The Newton step, and the length that keeps inside; 0 if the numbers have broken down."""
        shard = self.shard
        force = (self.x - shard.target) * shard.weight
        for node, goal in zip(shard.nodes, goals, strict=True):
            force[node.part] += self.views[node.id].force(self.x[node.part], goal)
        step = self.curved.solve(-force, self.fast.traffic)
        moves = [self.views[node.id].follow(step[node.part]) for node in shard.nodes]
        speeds = np.zeros(self.comm.size)
        speeds[self.comm.rank] = np.max([MARGIN, *(m.speed for m in moves), 0 * largest(step)])
        self.comm.allreduce(speeds)
        speed = float(speeds.max())
        return step, moves, MARGIN / speed if isfinite(speed) else 0.0

    def shared_state(self) -> State:
        return self.fast.shared_state() | prefixed("phase", asdict(self.phase))

    def node_state(self, node: Node) -> State:
        state = self.fast.node_state(node)
        if self.phase.active:
            state |= prefixed("barrier", self.views[node.id].state())
        return state

    def restore_shared(self, state: State) -> None:
        self.fast.restore_shared(state)
        self.phase = _Phase(**numbers("phase", state))
        if self.phase.active:
            self._linearise(1.0, 1.0)

    def restore_node(self, node: Node, state: State) -> None:
        self.fast.restore_node(node, state)
        if self.phase.active:
            self.x[node.part] = node.x
            self.views[node.id].restore(unprefixed("barrier", state))

    def resume(self) -> None:
        self.fast.resume()
