"""The edge sweep with curvature.

Node i resists a move of its x with the stiffness K_i = w_i + Hessian, the inverse of its prox's
Jacobian. The sweep finds the mean weighted by the K_i, by block elimination along a spanning tree:
each node solves for the variables that no one further up holds, and passes on the rest.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpidyk.arrays import Array, Indices, Matrix, dense
from mpidyk.network.graphs import Neighbours, Tree, spanning_forest
from mpidyk.network.layout import Layout
from mpidyk.network.parts import Part, joined, length, part_of, places_of
from mpidyk.network.routes import Link, Route, Traffic
from mpidyk.solver.shard import Node, Shard

_LARGEST_FRONT = 2500
_ENTRIES_PER_RANK = 5e7


@dataclass(eq=False)
class _Front:
    """A node's system: first the variables that it solves for, then those that it passes on."""

    node: Node
    part: slice
    square: slice
    solved: int
    own: Part
    """Where the node's own variables lie in it."""
    stiffness: Array = field(default_factory=lambda: np.empty(0))
    """A matrix, or its diagonal."""
    inverse_root: Any = None
    coupling: Any = None

    def resist(self, move: Array) -> Array:
        return self.stiffness @ move if self.stiffness.ndim == 2 else self.stiffness * move


@dataclass
class _Level:
    fronts: list[_Front]
    matrices: Route
    up: Route
    down: Route


class CurvedSweep:
    """Build it with `plan`. All calls are collective."""

    def __init__(
        self, shard: Shard, tree: Tree, sizes: dict[int, int], passed: dict[int, list[int]]
    ) -> None:
        self.shard, layout = shard, shard.layout
        self.fronts: dict[int, _Front] = {}
        self.length = self.area = self.largest = 0
        met: dict[int, dict[int, Part | None]] = defaultdict(dict)
        for child, groups in passed.items():
            met[tree[child][0]] |= dict.fromkeys(groups)
        for group in layout.groups:
            sizes[group.first] = group.size
            for node_id, part in group.parts.items():
                met[node_id][group.first] = part
        places = {n.id: self._add_front(n, met[n.id], passed[n.id], sizes) for n in shard.nodes}

        members, vectors, matrices = defaultdict(list), defaultdict(list), defaultdict(list)
        for child, (parent, depth) in tree.items():
            if child in places and self.fronts[child].solved:
                members[depth].append(self.fronts[child])
            if passed[child] and (child in places or parent in places):
                ends = [self._ends(n, places.get(n), passed[child]) for n in (child, parent)]
                vectors[depth].append(Link(child, parent, ends[0][0], ends[1][0]))
                matrices[depth].append(Link(child, parent, ends[0][1], ends[1][1]))
        self.levels = [
            _Level(
                members[depth],
                Route(layout, matrices[depth]),
                Route(layout, vectors[depth]),
                Route(layout, [link.reversed() for link in vectors[depth]]),
            )
            for depth in sorted({*members, *vectors}, reverse=True)
        ]

    def refresh(self, spread: Array, traffic: Traffic) -> None:
        """Take the nodes' curvature at their last steps, which disagree by `spread`."""
        attempt, nodes = self.shard.attempt, self.shard.nodes
        self.load([attempt(n, n.stepper.curvature, spread[n.part]) for n in nodes], traffic)

    def load(self, hessians: Sequence[Matrix | None], traffic: Traffic) -> None:
        for front, hessian in zip(self.fronts.values(), hessians, strict=True):
            node = front.node
            hessian = np.zeros(node.x.size) if hessian is None else dense(hessian)
            if not np.isfinite(hessian).all():
                hessian = np.zeros(node.x.size)
            front.stiffness = np.array(hessian, order="C")
            diagonal = front.stiffness.ravel()[:: 1 if hessian.ndim == 1 else node.x.size + 1]
            diagonal += node.weight + 1e-13 * diagonal
        self.factorise(traffic)

    def factorise(self, traffic: Traffic | None) -> None:
        work = np.zeros(self.area)
        for front in self.fronts.values():
            matrix, own = work[front.square].reshape(length(front.part), -1), places_of(front.own)
            if front.stiffness.ndim == 1:
                matrix[own, own] = front.stiffness
            else:
                block = (front.own, front.own) if isinstance(front.own, slice) else np.ix_(own, own)
                matrix[block] = front.stiffness
        for level in self.levels:
            for front in level.fronts:
                matrix, k = work[front.square].reshape(length(front.part), -1), front.solved
                front.inverse_root = _inverse_root(matrix[:k, :k])
                front.coupling = front.inverse_root @ matrix[:k, k:]
                matrix[k:, k:] -= front.coupling.T @ front.coupling
            level.matrices.add(work, traffic)

    def solve(self, force: Array, traffic: Traffic) -> Array:
        """The common move at which the nodes' resistance adds up to the sum of their forces."""
        work = np.zeros(self.length)
        for front in self.fronts.values():
            work[front.part][front.own] = force[front.node.part]
        for level in self.levels:
            for front in level.fronts:
                vector, k = work[front.part], front.solved
                vector[:k] = front.inverse_root @ vector[:k]
                vector[k:] -= vector[:k] @ front.coupling
            level.up.add(work, traffic)
        for level in reversed(self.levels):
            level.down.assign(work, traffic)
            for front in level.fronts:
                vector, k = work[front.part], front.solved
                vector[:k] = (vector[:k] - front.coupling @ vector[k:]) @ front.inverse_root
        return np.concatenate([work[front.part][front.own] for front in self.fronts.values()])

    def resist(self, move: Array) -> Array:
        return np.concatenate([f.resist(move[f.node.part]) for f in self.fronts.values()])

    def _add_front(
        self, node: Node, met: dict[int, Part | None], passed: list[int], sizes: dict[int, int]
    ) -> dict[int, slice]:
        """Returns where each group lies in the front."""
        places, own, size = {}, np.empty(node.x.size, np.int64), 0
        for first in [*sorted(set(met) - set(passed)), *passed]:
            places[first] = slice(size, size := size + sizes[first])
            if (part := met[first]) is not None:
                own[places_of(part) - node.part.start] = places_of(places[first])
        part = slice(self.length, self.length + size)
        square = slice(self.area, self.area + size**2)
        solved = size - sum(sizes[first] for first in passed)
        self.fronts[node.id] = _Front(node, part, square, solved, part_of(own))
        self.length, self.area = part.stop, square.stop
        return places

    def _ends(
        self, node: int, places: dict[int, slice] | None, groups: list[int]
    ) -> tuple[Part | None, Part | None]:
        """Where a node has these groups, in the flat vector and in the flat matrix."""
        if places is None:
            return None, None
        front, chosen = self.fronts[node], joined([places[first] for first in groups])
        if isinstance(chosen, slice) and length(chosen) == length(front.part):
            return front.part, front.square
        rows: Indices = places_of(chosen)
        entries = front.square.start + rows[:, None] * length(front.part) + rows
        return part_of(front.part.start + rows), entries.ravel()


def plan(shard: Shard, neighbours: Neighbours, may_relay: bool) -> CurvedSweep | None:
    """The sweep, if some node has curvature to give and dense matrices are affordable.

    Without `may_relay`, no edge may carry a variable that its ends do not both hold.
    """
    layout, comm = shard.layout, shard.layout.comm
    curved = any(comm.allgather(any(node.stepper.curved for node in shard.nodes)))
    if not curved or layout.longest > _LARGEST_FRONT or layout.count == 1:
        return None
    if layout.total_length**2 / layout.count > _ENTRIES_PER_RANK * comm.size:
        return None
    tree = spanning_forest(range(layout.count), neighbours)
    sizes, passed, fronts, relayed = _separators(layout, tree)
    for node in shard.nodes:
        fronts[node.id] += node.x.size
    mine = [fronts[node.id] for node in shard.nodes]
    facts = comm.allgather((max(mine), sum(size**2 for size in mine)))
    largest = max(size for size, _ in facts)
    affordable = largest <= _LARGEST_FRONT and max(area for _, area in facts) <= _ENTRIES_PER_RANK
    if not affordable or not sizes or (relayed and not may_relay):
        return None
    sweep = CurvedSweep(shard, tree, sizes, passed)
    sweep.largest = largest
    return sweep


def _separators(
    layout: Layout, tree: Tree
) -> tuple[dict[int, int], dict[int, list[int]], dict[int, int], bool]:
    """Each shared group's size; the groups that each node passes up; how many variables each only
    relays; and whether any does."""
    mine = [g for g in layout.groups if len(g.holders) > 1 and g.holders[0] in g.parts]
    groups = layout.comm.allgather([(g.first, g.size, g.holders) for g in mine])
    sizes, passed, relayed = {}, defaultdict(list), defaultdict[int, int](int)
    for first, size, holders in sorted(group for found in groups for group in found):
        sizes[first], seen = size, set(holders)
        waiting = defaultdict(list)
        for node in holders:
            waiting[tree[node][1]].append(node)
        left, depth = len(holders), max(waiting)
        while left > 1:
            for node in waiting[depth]:
                passed[node].append(first)
                parent = tree[node][0]
                if parent in seen:
                    left -= 1
                else:
                    seen.add(parent)
                    waiting[depth - 1].append(parent)
                    relayed[parent] += size
            depth -= 1
    return sizes, passed, relayed, bool(relayed)


def _inverse_root(matrix: Array) -> Array:
    """The inverse of a Cholesky factor. It only preconditions, so it may be of a nearby matrix."""
    for lift in (0.0, 1e-11, 1e-7, 1e-3):
        try:
            root = np.linalg.cholesky(
                matrix + np.diag(lift * matrix.diagonal()) if lift else matrix
            )
        except np.linalg.LinAlgError:
            continue
        return _lower_inverse(root)
    return np.diag(np.maximum(np.abs(matrix).sum(axis=1), 1e-300) ** -0.5)


def _lower_inverse(root: Any) -> Array:
    """By halves; NumPy has no triangular solver, and SciPy is slow to import."""
    if len(root) <= 48:
        return np.asarray(np.linalg.inv(root.T).T, float)
    half, inverse = len(root) // 2, np.zeros_like(root)
    inverse[:half, :half] = top = _lower_inverse(root[:half, :half])
    inverse[half:, half:] = bottom = _lower_inverse(root[half:, half:])
    inverse[half:, :half] = -bottom @ (root[half:, :half] @ top)
    return inverse
