"""A direct solver spread over the ranks.

Each rank eliminates its rows and the variables that it speaks for. Only the Schur complement on the
rest goes up the tree.
"""

from collections.abc import Sequence

import numpy as np

from mpidyk.arrays import Array
from mpidyk.linalg.fronts import Front, Patch, Pattern, choose_front
from mpidyk.linalg.stack import Stack
from mpidyk.network.parts import places_of
from mpidyk.network.tree import Tree
from mpidyk.solver.shard import Shard

_DENSE, _NONE = -1.0, -2.0
"""What a rank tells its parent in place of a pattern."""


class Direct:
    """All calls are collective. Diagonals and right-hand sides are this rank's shares."""

    front: Front

    def __init__(self, tree: Tree, rows: Stack, shard: Shard) -> None:
        self.tree, self.rows, self.shard = tree, rows, shard

    def plan(self, patches: Sequence[Patch], budget: float) -> bool:
        """Whether every rank has found a factorisation that costs no more than this."""
        family, front = self.tree.family, None
        reports = family.hear()
        self.heard = [
            Patch(places_of(link), _unpacked(report))
            for link, report in zip(self.tree.links, reports, strict=True)
        ]
        if not any((report == _NONE).any() for report in reports):
            front = choose_front(self.rows, [*patches, *self.heard], self.tree.passed, budget)
        family.send_up(_packed(front))
        if front:
            self.front = front
        return not self.tree.comm.reduce(np.empty(0), np.array([front is None], float))[1][0]

    def factor(self, diagonal: Array, softness: Array, values: Sequence[Array]) -> None:
        """With the values of the planned patches."""
        family = self.tree.family
        shapes = [p.pattern[0].shape if p.pattern else (p.columns.size,) * 2 for p in self.heard]
        found = family.receive([int(np.prod(shape)) for shape in shapes])
        rest = self.front.factor(diagonal, softness, [*values, *map(np.reshape, found, shapes)])
        if family.parent >= 0:
            family.comm.exchange([(family.parent, np.ascontiguousarray(rest).ravel())], [])
            self.shard.traffic.messages += 1
            self.shard.traffic.bytes += rest.nbytes

    def solve(self, r: Array, c: Array) -> tuple[Array, Array]:
        """dx and dy. It may overwrite r."""
        self.shard.count_sweep()
        self.tree.collect(r)
        dx, dy = self.front.backward(self.tree.ask(self.front.forward(r, c)))
        self.tree.distribute(dx)
        return dx, dy


def _packed(front: Front | None) -> Array:
    if front is None or front.pattern is None:
        return np.array([_NONE if front is None else _DENSE])
    return np.concatenate(front.pattern).astype(float)


def _unpacked(report: Array) -> Pattern:
    if report.size == 1:
        return None
    rows, columns = report.astype(np.int64).reshape(2, -1)
    return rows, columns
