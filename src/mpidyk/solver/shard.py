"""One rank's nodes, and the node step."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf, isfinite
from time import perf_counter
from typing import NamedTuple, TypeVar

import numpy as np

from mpidyk.arrays import Array, State, Weight, prefixed, unprefixed
from mpidyk.errors import out_of_memory
from mpidyk.functions.base import EmptySetError, NodeError, Stepper
from mpidyk.functions.treatment import CutPolicy, make_stepper
from mpidyk.network.layout import Layout
from mpidyk.solver.problem import Field, NodeData, Problem

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Node:
    """`x` and `z` are views of the shard's vectors."""

    id: int
    part: slice
    stepper: Stepper
    weight: Weight
    x: Array
    z: Array
    is_level_set: bool
    conjugate: float = inf
    residual: float = 0.0
    steps: int = 0
    seconds: float = 0.0
    earlier_calls: int = 0

    def oracle_calls(self) -> int:
        return self.earlier_calls + self.stepper.oracle_calls()


class Point(NamedTuple):
    """A dual point, with x as the invariant gives it, and the nodes' best estimates of x."""

    x: Array
    z: Array
    conjugates: list[float]
    estimate: Array


class Failure(NamedTuple):
    node: int
    text: str
    details: str = ""
    proof: tuple[Array, float] | None = None
    """For an empty set: the normal and offset of a halfspace that holds on it."""


class Shard:
    """Construction is collective."""

    def __init__(
        self, problem: Problem, layout: Layout, data: Mapping[int, NodeData], policy: CutPolicy
    ) -> None:
        self.layout = layout
        self.failure: Failure | None = None
        self.on_failure: Callable[[Failure], None] = lambda failure: None
        with layout.comm.agreed():
            self.target = self._flat(problem.target, {n: d.target for n, d in data.items()})
            weight = self._flat(problem.weight, {n: d.weight for n, d in data.items()})
            self.solution = None if problem.solution is None else self._flat(problem.solution, {})
        if problem.weight is not None:
            weight /= layout.holder_counts()
        extremes = np.array(layout.comm.allgather((weight.min(), weight.max())))
        self.weight: Weight = weight if np.ptp(extremes) else float(weight[0])
        self.holders_differ = problem.weight is None and bool(np.ptp(extremes))
        """Whether the holders of one variable may have different weights."""
        self.x, self.z = self.target.copy(), np.zeros(layout.length)
        self.nodes = []
        for node, part in layout.slices.items():
            own: Weight = self.weight
            if np.ndim(own):
                own = own[part] if np.ptp(own[part]) else float(own[part.start])
            term, stepper, start = data[node].term, Stepper(), perf_counter()
            try:
                stepper = make_stepper(term, own, part.stop - part.start, policy)
            except Exception as error:
                self._fail(node, error)
            views = self.x[part], self.z[part]
            self.nodes.append(Node(node, part, stepper, own, *views, term.use == "level_set"))
            self.nodes[-1].seconds = perf_counter() - start

    def step(self, node: Node, u: Array, accuracy: float) -> None:
        """The node step from the centre u. It leaves the node's best estimate in its x."""
        step = self.attempt(node, node.stepper.step, u, accuracy)
        if step is None:
            return
        if not isfinite(step.conjugate):
            self._fail(node.id, NodeError("its step gave a value that is not finite"))
            return
        node.x[:], node.z[:], node.conjugate, node.residual = step
        node.steps += 1

    def attempt(self, node: Node, work: Callable[..., T], *arguments: object) -> T | None:
        """Run a node's code. After a failure the rank only keeps up its messages, so that the
        others hear of it at the next certificate and none is left waiting."""
        if self.failure:
            return None
        start = perf_counter()
        try:
            return work(*arguments)
        except (Exception, SystemExit) as error:
            self._fail(node.id, error)
            return None
        finally:
            node.seconds += perf_counter() - start

    def point(self) -> Point:
        return Point(self.x, self.z, [node.conjugate for node in self.nodes], self.x)

    def state(self, node: Node) -> State:
        return {
            "x": node.x,
            "z": node.z,
            "conjugate": node.conjugate,
            "residual": node.residual,
            "steps": node.steps,
            "seconds": node.seconds,
            "oracle_calls": node.oracle_calls(),
            **prefixed("stepper", node.stepper.state()),
        }

    def restore(self, node: Node, state: State) -> None:
        node.x[:], node.z[:] = state["x"], state["z"]
        node.conjugate, node.residual = float(state["conjugate"]), float(state["residual"])
        node.steps, node.seconds = int(state["steps"]), float(state["seconds"])
        node.stepper.restore(unprefixed("stepper", state))
        node.earlier_calls = int(state["oracle_calls"]) - node.stepper.oracle_calls()

    def _flat(self, field: Field | None, own: Mapping[int, Array | float]) -> Array:
        layout, flat = self.layout, np.empty(self.layout.length)
        whole = None
        for node, part in layout.slices.items():
            if field is None:
                flat[part] = own[node]
            elif layout.variables[node] is not None:
                flat[part] = field(layout.variables[node])
            else:
                flat[part] = whole = field(None) if whole is None else whole
        return flat

    def _fail(self, node: int, error: BaseException) -> None:
        if isinstance(error, EmptySetError):
            self.failure = Failure(node, "its set is empty", proof=(error.normal, error.offset))
        elif isinstance(error, NodeError):
            self.failure = Failure(node, str(error))
        elif isinstance(error, MemoryError):
            self.failure = Failure(node, out_of_memory(error))
        else:
            details = "".join(traceback.format_exception(error))
            self.failure = Failure(node, f"{type(error).__name__}: {error}", details)
        if self.failure.proof is None:
            self.on_failure(self.failure)
