"""Dykstra's algorithm with Nesterov's momentum, for nodes whose exact step would take many passes.

Each node takes a single pass, and then all average. The momentum carries on the centres and the
nodes' inner duals together, and is dropped whenever it points downhill.
"""

import numpy as np

from mpidyk.arrays import Array, State
from mpidyk.solver.methods.stepwise import Stepwise, Trial
from mpidyk.solver.setting import Setting
from mpidyk.solver.shard import Node
from mpidyk.solver.verdict.reading import Reading

_PASSES = 4
"""In a cycle. A certificate costs about as much as one."""
_ENDURANCE = 100
"""Cycles that do not halve the error, after which a second-order method is worth its cost."""


class Momentum(Stepwise):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.centre = self.ahead = self.shard.target.copy()
        self.passing = [n for n in self.shard.nodes if n.term.function.step_kind == "passes"]
        self.inner = {node.id: node.stepper.memory() for node in self.passing}
        """The duals before the momentum is added; the steppers hold them with it."""
        self.age, self.idle, self.error = 0, 0, np.inf

    def begin(self, warm: bool) -> None:
        super().begin(warm)
        self.centre = self.ahead = self.shard.x + self.shard.z / self.shard.weight
        self.inner = {node.id: node.stepper.memory() for node in self.passing}

    def advance(self, cycle: int) -> Trial:
        for _ in range(_PASSES):
            mean = self._take_pass()
        return Trial(self.shard.point(), mean)

    def _take_pass(self) -> Array:
        shard = self.shard
        before = {node.id: node.stepper.memory() for node in self.passing}
        for node in shard.nodes:
            shard.step(node, self.ahead[node.part], np.inf)
        mean = self.mean(shard.x, self.traffic)
        correction = mean - shard.x
        centre = self.ahead + correction
        advance = centre - self.centre
        agreement, advances = float(correction.dot(advance)), {}
        for node in self.passing:
            inner = node.stepper.memory()
            advances[node.id], self.inner[node.id] = inner - self.inner[node.id], inner
            agreement += float((inner - before[node.id]).dot(advances[node.id]))
        agreement = shard.layout.comm.reduce(np.array([agreement]), np.empty(0))[0][0]
        self.age = 0 if agreement < 0 else self.age + 1
        share = self.age / (self.age + 3)
        self.centre, self.ahead = centre, centre + share * advance
        for node in self.passing:
            node.stepper.recall(self.inner[node.id] + share * advances[node.id])
        return mean

    def absorb(self, trial: Trial, reading: Reading) -> None:
        self.idle += 1
        if reading.accuracy < self.error / 2:
            self.idle, self.error = 0, reading.accuracy
        self.is_spent = self.idle > _ENDURANCE

    def shift(self, drift: Array) -> None:
        self.centre, self.ahead = self.centre + drift, self.ahead + drift

    def shared_state(self) -> State:
        return super().shared_state() | {"age": self.age, "idle": self.idle, "error": self.error}

    def node_state(self, node: Node) -> State:
        own = {"centre": self.centre[node.part], "ahead": self.ahead[node.part]}
        return super().node_state(node) | own | {"inner": self.inner.get(node.id, np.empty(0))}

    def restore(self, shared: State, nodes: dict[int, State]) -> None:
        super().restore(shared, nodes)
        self.age, self.idle, self.error = (
            int(shared["age"]),
            int(shared["idle"]),
            float(shared["error"]),
        )
        self.centre, self.ahead = (
            np.concatenate([s[name] for s in nodes.values()]) for name in ("centre", "ahead")
        )
        self.inner = {node.id: nodes[node.id]["inner"] for node in self.passing}
