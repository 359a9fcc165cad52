"""The one loop that drives every method, and the state that a checkpoint keeps of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from functools import cache
from math import inf
from time import perf_counter

import numpy as np

from mpidyk.arrays import Array, State, norm, prefixed, unprefixed
from mpidyk.errors import ConfigError
from mpidyk.functions.treatment import CutPolicy
from mpidyk.network.comm import Comm
from mpidyk.network.graphs import neighbours_of
from mpidyk.network.routes import Traffic
from mpidyk.result import Result
from mpidyk.solver import reporting
from mpidyk.solver.assembly import assemble
from mpidyk.solver.hooks import Hooks, Row
from mpidyk.solver.identity import node_identity, shared_identity
from mpidyk.solver.mean import Mean
from mpidyk.solver.methods.choice import choose_method
from mpidyk.solver.methods.method import Trial
from mpidyk.solver.problem import Field, Problem, Settings
from mpidyk.solver.shard import Failure, Shard
from mpidyk.solver.threads import thread_limit
from mpidyk.solver.verdict.certificate import Certifier, Column, Reading
from mpidyk.solver.verdict.infeasibility import Infeasibility, Proof
from mpidyk.solver.verdict.status import Record, decide

_COLUMNS = (
    *("cycle", "seconds", "objective", "dual_bound", "gap", "violation", "disagreement"),
    *("accuracy", "oracle_calls", "messages", "bytes"),
)


class Solver:
    """Construction and all calls are collective, but those that read one node's state."""

    def __init__(self, problem: Problem, settings: Settings, comm: Comm) -> None:
        self.problem, self.settings, self.comm = problem, settings, comm
        layout, self._data, self.edges = assemble(problem, comm)
        self.owner, self.node_ids = np.array(layout.owner), list(layout.slices)
        self.columns = _COLUMNS + ("distance", "dual_gap") * (problem.solution is not None)
        self.cycle, self.status, self.message, self.details = 0, "running", "", ""
        self.proof: Proof | None = None
        self.seconds = self._earlier_seconds = self._earlier_node_seconds = 0.0
        comm.reset_counts()
        self._threads = lambda: thread_limit(comm.cores, layout.longest)
        with self._solving():
            fast = settings.method == "accelerated"
            policy = CutPolicy(
                settings.cuts or (None if fast else 1), 5 if fast else 1, settings.tolerance
            )
            self.shard, self.traffic = Shard(problem, layout, self._data, policy), Traffic()
            neighbours = neighbours_of(self.edges)
            self.mean = Mean(self.shard, neighbours)
            terms = {node: data.term for node, data in self._data.items()}
            self.method = choose_method(
                problem, settings, terms, self.mean, self.edges, self.traffic
            )
            self.certifier = Certifier(self.shard, self.traffic, problem.constant)
            self.infeasibility = Infeasibility(self.mean)
            self.record = Record(self.shard.target, layout.count)
        self._nodes = {node.id: node for node in self.shard.nodes}
        self.fingerprint = cache(self._fingerprint)

    def run(self, hooks: Hooks | None = None) -> None:
        hooks = hooks or Hooks()
        self.shard.on_failure = lambda failure: hooks.failing(self._blame(failure))
        self.status = "running" if self.cycle < self.settings.max_cycles else "cycle_limit"
        with self._solving():
            while self.status == "running":
                self.cycle += 1
                trial = self.method.advance(self.cycle - 1)
                flags = self._clock(), hooks.wants_stop(), hooks.wants_checkpoint()
                reading = self.certifier.read(*trial, flags)
                reading.cycle = self.cycle
                self.status = self._judge(trial, reading)
                if not reading.failed and (row := self.last_row):
                    hooks.observe(row, self._is_traced())
                if reading.save and self.status == "running":
                    self.method.settle()
                    self.seconds = self._clock()
                    hooks.checkpoint()
                    self._origin = perf_counter() - self.seconds
            self.method.settle()

    def _judge(self, trial: Trial, reading: Reading) -> str:
        settings, record, table = self.settings, self.record, self.certifier.table
        if reading.failed or np.isnan(reading.gap):
            reading.failed = True
            return self._hear_failure()
        self.method.absorb(trial, reading)
        if 0 < settings.tolerance >= reading.accuracy:
            self._check_invariant(trial, reading)
        if not self.method.ascends:
            reading = record.with_highest_bound(reading)
        keep = self.method.ascends and settings.tolerance == 0
        record.note(reading, trial.mean, table[Column.VIOLATION], keep)
        seconds = reading.seconds - self._earlier_seconds
        status = decide(record, settings, seconds, self.method.patience)
        if status != "solved" and self.infeasibility.is_due(self.cycle, status == "stalled"):
            scale, violation = self.certifier.first_length, record.best.violation
            self.proof = self.infeasibility.search(trial.point, scale, self.cycle, violation)
        if self.proof:
            self.message = f"no point of norm below {self.proof.radius:.3g} lies in all the sets"
            return "infeasible"
        return status

    def _check_invariant(self, trial: Trial, reading: Reading) -> None:
        """The certificate rests on the invariant, which rounding far from the answer may have
        broken. If so, mend it and go on."""
        drift, rounding = self.mean.drift(trial.point)
        excess = max(self.comm.allgather(float((np.abs(drift) - rounding).max())))
        if excess > 0.1 * self.settings.tolerance * reading.length_scale:
            self.method.shift(drift)
            reading.accuracy = inf

    def _hear_failure(self) -> str:
        failures = [failure for failure in self.comm.allgather(self.shard.failure) if failure]
        if not failures:
            culprit = np.isfinite(self.certifier.table[: Column.SLACK]).all(axis=0).argmin()
            failures = [Failure(int(culprit), "its numbers are not finite")]
        failure = min(failures, key=lambda item: (item.proof is not None, item.node))
        self.message, self.details = self._blame(failure), failure.details
        if failure.proof is None:
            return "error"
        (own_normal, offset), normal = failure.proof, np.zeros(self.shard.layout.length)
        if failure.node in self._nodes:
            normal[self._nodes[failure.node].part] = own_normal
        radius = -offset / length if (length := norm(own_normal)) else inf
        if not (offset < 0 and radius > 1e3 * self.record.best.length_scale):
            self.message = self._blame(Failure(failure.node, "rounding has spoilt its step"))
            return "stalled"
        self.proof = Proof(radius, offset, self.mean.sweep.total(normal))
        return "infeasible"

    def _blame(self, failure: Failure) -> str:
        spec = self.problem.nodes[failure.node]
        return f"node {failure.node} ({spec.name}), cycle {self.cycle}: {failure.text}"

    def _is_traced(self) -> bool:
        every = self.settings.trace_every or 10 ** max(len(str(self.cycle)) - 4, 0)
        return self.cycle == 1 or self.cycle % every == 0

    @contextmanager
    def _solving(self) -> Iterator[None]:
        with self._threads(), np.errstate(all="ignore"):
            self.comm.barrier()  # or one rank's start-up would count as the others' solving
            self._origin = perf_counter() - self.seconds
            try:
                yield
            finally:
                self.seconds, self.comm.idle = self._clock(), None

    def _clock(self) -> float:
        return perf_counter() - self._origin

    def seconds_since_start(self) -> float:
        return self.seconds - self._earlier_seconds

    def node_seconds(self) -> float:
        """This rank's, since this start."""
        return sum(node.seconds for node in self.shard.nodes) - self._earlier_node_seconds

    @property
    def last_row(self) -> Row | None:
        last = self.record.last
        if not last.cycle:
            return None
        return {name: getattr(last, name) for name in self.columns}

    def describe(self) -> dict[str, str]:
        return reporting.describe(self)

    def result(self, *, with_x: bool) -> Result:
        return reporting.result(self, with_x)

    def x_chunks(self) -> Iterator[tuple[int, Array | None]]:
        """The answer, range by range, on rank 0."""
        return reporting.chunks(self, self.record.best_mean, self.problem.target, self.comm.gather)

    def identity(self) -> dict[str, str]:
        return shared_identity(self.problem, self.settings, self.edges)

    def _fingerprint(self, node: int) -> dict[str, str]:
        return node_identity(self.shard, self._nodes[node], self._data[node])

    def shared_state(self) -> State:
        return {
            "cycle": self.cycle,
            "traffic": np.sum(self.comm.allgather(astuple(self.traffic)), axis=0),
            "searched_violation": self.infeasibility.violation,
            "first_length": self.certifier.first_length,
            "first_value": self.certifier.first_value,
            **prefixed("record", self.record.state()),
            **prefixed("method", self.method.shared_state()),
        }

    def node_state(self, node_id: int) -> State:
        node = self._nodes[node_id]
        return {
            "best": self.record.best_mean[node.part],
            "value_at_solution": self.certifier.at_solution[node_id],
            **prefixed("node", self.shard.state(node)),
            **prefixed("method", self.method.node_state(node)),
            **prefixed("infeasibility", self.infeasibility.state(node)),
        }

    def restore(self, shared: State, load_node: Callable[[int], State]) -> None:
        self.cycle = int(shared["cycle"])
        self.certifier.first_length = float(shared["first_length"])
        self.certifier.first_value = float(shared["first_value"])
        self.infeasibility.violation = float(shared["searched_violation"])
        self.record.restore(unprefixed("record", shared))
        self.record.best_mean = np.empty(self.shard.layout.length)
        self.method.restore_shared(unprefixed("method", shared))
        last = self.record.last
        self._earlier_seconds = last.seconds
        self.seconds += last.seconds
        if self.comm.rank == 0:
            self.traffic.messages, self.traffic.bytes = map(int, shared["traffic"])
        with self._threads():
            for node in self.shard.nodes:
                state = load_node(node.id)
                self.record.best_mean[node.part] = state["best"]
                self.certifier.at_solution[node.id] = float(state["value_at_solution"])
                self.shard.restore(node, unprefixed("node", state))
                self.method.restore_node(node, unprefixed("method", state))
                self.infeasibility.restore(node, unprefixed("infeasibility", state))
            self.method.resume()
        self._earlier_node_seconds = self.node_seconds()

    def duals(self, node: int) -> Array:
        return self._nodes[node].z

    def memory(self, node: int) -> Array:
        """What else of a node a warm start can use, as one flat array."""
        return np.empty(0)

    def warm_start(
        self,
        load_duals: Callable[[int], Array],
        load_memory: Callable[[int], Array] | None = None,
        x: Field | None = None,
    ) -> None:
        """Start from another run's z. The invariant then gives x."""
        with self.comm.agreed():
            for node in self.shard.nodes:
                z = load_duals(node.id)
                if z.shape != node.z.shape or not np.isfinite(z).all():
                    raise ConfigError(
                        f"solver.warm_start: node {node.id} has {node.z.size} variables, but the "
                        f"earlier result has {np.isfinite(z).sum()} finite duals for it; use a "
                        "result of the same nodes"
                    )
                node.z[:] = z
        shard = self.shard
        shard.x[:] = self.mean(shard.target - shard.z / shard.weight)
        for node in shard.nodes:
            if self._data[node.id].term.use == "subgradient":
                # For a first cut at x. One from the centre, far up the function, would undo z.
                shard.attempt(node, node.stepper.step, node.x.copy(), np.inf)
        self.method.begin()
