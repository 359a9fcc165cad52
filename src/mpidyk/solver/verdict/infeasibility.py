"""Proofs that the sets have no common point.

Each set knows a halfspace <z, x> <= s that holds on it. Their sum shows that no feasible point has
a norm below -sum s / |sum z|. Where the sets do not meet, the z run off along the best such proof;
a step from far along their latest change gets there without the wait.
"""

from math import inf
from typing import TypeAlias

import numpy as np

from mpidyk.arrays import EPS, Array, State, norm
from mpidyk.functions.base import EmptySetError
from mpidyk.solver.mean import Mean
from mpidyk.solver.methods.method import Proof
from mpidyk.solver.shard import Node, Point

_DWARFS = 1e8
"""A radius of this many times the problem's scale is a proof."""
_OPPOSED = 0.1
"""Normals pull against each other if their sum is shorter than this share of their lengths."""
_FIRST_BALANCE = 32
"""Balancing takes up to a quarter as many probes as there were cycles, so short runs skip it."""

_Halfspaces: TypeAlias = dict[int, tuple[Array, float]]
"""For each set on this rank: a normal and an offset."""


class Infeasibility:
    def __init__(self, mean: Mean) -> None:
        self.shard, self.layout, self.sweep = mean.shard, mean.shard.layout, mean.sweep
        self.sets = [(k, node) for k, node in enumerate(self.shard.nodes) if node.stepper.is_set]
        whole = [n.stepper.extent for _, n in self.sets if n.x.size == self.layout.size]
        facts = self.layout.comm.allgather((len(self.sets), min(whole, default=inf)))
        self.possible = any(count for count, _ in facts)
        self.extent = min(extent for _, extent in facts)
        """Some set has no point with a larger norm."""
        self.earlier = {node.id: (np.zeros(node.x.size), 0.0) for _, node in self.sets}
        self.violation = inf
        """At the last search."""

    def is_due(self, cycle: int, last: bool) -> bool:
        """At cycles 2, 3, 4, 6, 8, 12 and so on, and before a run gives up."""
        return self.possible and (last or cycle // (cycle & -cycle) in (1, 3)) and cycle > 1

    def search(self, point: Point, scale: float, cycle: int, violation: float) -> Proof | None:
        """Collective. `scale` is the size of an entry of the target or of a first projection, and
        `violation` that of the best point so far."""
        closing_in, self.violation = violation <= self.violation / 2 < inf, violation
        far = _DWARFS * scale * self.layout.size**0.5
        goal = min(far, self.extent * (1 + 1e-6))
        now = {node.id: (point.z[node.part].copy(), point.conjugates[k]) for k, node in self.sets}
        changes = {n: (z - self.earlier[n][0], s - self.earlier[n][1]) for n, (z, s) in now.items()}
        self.earlier = {n: (z, s if s < inf else 0.0) for n, (z, s) in now.items()}
        proof = self._sum(now, point.x)
        if proof.radius > goal > 0:
            return proof
        if closing_in:
            return None  # a far step can cost as much as a whole run
        # The changes prove nothing, but they say whether far steps are worth their cost.
        trend = self._sum(changes, point.x)
        promising = trend.radius > min(1e-5 * far, goal)
        if promising and (found := self._look_ahead(point, changes, goal)):
            return found
        if cycle < _FIRST_BALANCE:
            return None
        return self._balance(point, changes, trend, scale, goal, min(cycle // 8, 200))

    def _look_ahead(self, point: Point, changes: _Halfspaces, goal: float) -> Proof | None:
        for reach in (1e3, 1e6, 1e9, 1e12):
            _, proof = self._probe_all(point, point.z + reach * self._flat(changes))
            if proof.radius > goal > 0:
                return proof
            if not proof.radius > 0:
                break
        return None

    def _balance(
        self,
        point: Point,
        changes: _Halfspaces,
        trend: Proof,
        scale: float,
        goal: float,
        rounds: int,
    ) -> Proof | None:
        """Where the changes almost cancel, go far along them alone. Then, in turn, make their sum
        zero and make each a normal of its set again."""
        layout, change = self.layout, self._flat(changes)
        squares = np.zeros((3, layout.count))
        vectors = trend.normal / layout.holder_counts() ** 0.5, change, change / self.shard.weight
        squares[:, list(layout.slices)] = [layout.dots(vector, vector) for vector in vectors]
        layout.comm.allreduce(squares.ravel())
        net, pull, move = np.sqrt(squares.sum(axis=1)).tolist()
        if not (net < _OPPOSED * pull < inf and move > 0):
            return None
        holders = self._flat({n: (np.ones(z.size), 0.0) for n, (z, _) in changes.items()})
        shares = holders * self.shard.weight
        shares /= np.maximum(self.sweep.total(shares.copy()), 1e-300)
        for reach in (1e5, 1e11):
            z, radius = (change - shares * trend.normal) * (reach * scale / move), 0.0
            for _ in range(rounds):
                z, proof = self._probe_all(point, z)
                if proof.radius > goal > 0:
                    return proof
                if not proof.radius > 1.02 * radius:
                    break
                z, radius = z - shares * proof.normal, proof.radius
        return None

    def _probe_all(self, point: Point, z: Array) -> tuple[Array, Proof]:
        """The sets' normals at the centres that these z would give, and their halfspaces' sum."""
        centres = point.x + z / self.shard.weight
        found = {
            node.id: self.shard.attempt(node, _probe, node, centres[node.part])
            or (np.zeros(node.x.size), 0.0)
            for _, node in self.sets
        }
        return self._flat(found), self._sum(found, point.x, centres)

    def _flat(self, halfspaces: _Halfspaces) -> Array:
        normals = np.zeros(self.layout.length)
        for _, node in self.sets:
            normals[node.part] = halfspaces[node.id][0]
        return normals

    def _sum(self, halfspaces: _Halfspaces, x: Array, centres: Array | None = None) -> Proof:
        layout = self.layout
        normal, terms = self._flat(halfspaces), np.zeros((4, layout.count))
        for _, node in self.sets:
            z, offset = halfspaces[node.id]
            force, size = norm(z), norm(x[node.part])
            # A normal is a difference, with the rounding of the centre that it was taken at.
            start = size if centres is None else norm(centres[node.part])
            blur = 2 * EPS * (force + float(np.max(node.weight)) * start) if force else 0.0
            far = max(start, size + force / float(np.min(node.weight)))
            doubt = 4 * (blur * size + EPS * abs(offset)) + node.stepper.precision * force * far
            terms[:3, node.id] = offset, blur, doubt
        self.sweep.total(normal)
        terms[3, list(layout.slices)] = layout.dots(normal / layout.holder_counts(), normal)
        layout.comm.allreduce(terms.ravel())
        offset, blur, doubt, square = terms.sum(axis=1).tolist()
        parts = {node: (z, np.empty(0)) for node, (z, _) in halfspaces.items()}
        return Proof(-(offset + doubt) / (square**0.5 + blur + 1e-300), offset, normal, parts)

    def state(self, node: Node) -> State:
        z, offset = self.earlier.get(node.id, (np.empty(0), 0.0))
        return {"z": z, "offset": offset}

    def restore(self, node: Node, state: State) -> None:
        if node.id in self.earlier:
            self.earlier[node.id] = np.array(state["z"]), float(state["offset"])


def _probe(node: Node, u: Array) -> tuple[Array, float]:
    state = node.stepper.state()
    try:
        step = node.stepper.probe(u)
        halfspace = step.z.copy(), step.conjugate
    except EmptySetError as claim:
        # So far out, rounding can make the claim false. Its halfspace holds on the set anyway.
        halfspace = claim.normal, claim.offset
    node.stepper.restore(state)
    return halfspace
