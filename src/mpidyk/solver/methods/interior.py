"""The interior point method on the joint model, for problems made of rows and quadratics alone.

It rounds off all kinks at once, so its cycles hardly depend on how many rows change sides, on
weights or on degeneracy. Each needs a factorisation.
"""

import os
from dataclasses import dataclass

import numpy as np

from mpidyk.arrays import Array, Indices, State
from mpidyk.functions.rows.interior import CentralPath
from mpidyk.linalg.fronts import AFFORDABLE
from mpidyk.solver.joint.metric import row_softness
from mpidyk.solver.joint.model import KINK
from mpidyk.solver.joint.system import System
from mpidyk.solver.methods.joint import Joint, Progress
from mpidyk.solver.setting import Setting
from mpidyk.solver.verdict.optimality import Candidate

P = lambda k, v: float(os.environ.get(k, v))


@dataclass
class _Progress(Progress):
    product: float = 0.0
    slack: float = 1e-8


class Interior(Joint):
    vectors = ("x",)
    rows = ("y", "low_gaps", "high_gaps", "low_slacks", "high_slacks")
    endurance = 60

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.system, self.progress = System(self.model), _Progress()
        self.is_spent = not self.system.plan(AFFORDABLE)
        self.path, self.metric = CentralPath(self.model), setting.metric
        self.springs = row_softness(self.model, self.metric)

    def begin(self, warm: bool) -> None:
        model = self.model
        softness = np.where(model.give > 0, model.give, self.springs * P("S0", 1))
        self.system.factor(model.diagonal + P("R0", 1e-6) * self.metric, softness)
        force = model.net_force(model.target, np.zeros(model.b.size))
        step, y = self.system.solve(-force, model.b - model.stack.dot(model.target))
        self.path.start(model.target + step, y, self.springs)

    def advance(self) -> tuple[Candidate, Indices | None]:
        model, path, progress = self.model, self.path, self.progress
        self.softness = path.softness()
        self.diagonal = model.diagonal + P("RHO2", 1e-13) * self.metric
        self.exact = self.softness + P("DEL2", 1e-16) * self.springs
        self.system.factor(
            model.diagonal + P("RHO", 1e-10) * self.metric,
            self.softness + P("DEL", 1e-10) * self.springs,
        )
        x, y, product = path.x, path.y, path.product
        self.is_spent |= not path.step(self._solve, bool(P("TOG", 0)))
        self.moves = path.x - x, path.y - y
        if path.product < product / 2 and progress.accuracy > 1e-3:
            progress.idle = 0
        zeros = None
        if model.has_kinks:
            places, rows = model.units[KINK]
            zeros = model.marked(places[self.softness[rows] < self.springs[rows]])
        return Candidate(path.x, model.clip(path.y), []), zeros

    def _solve(self, r: Array, c: Array) -> tuple[Array, Array]:
        model = self.model
        dx, dy = self.system.solve(r, c)
        last = np.inf
        wx, wy = 1 / self.metric, 1 / (self.springs + self.softness)
        goal = P("GOAL", 1e-20) * model.sums(model.tree.dot(r, r * wx) + c.dot(c * wy))[0]
        for _ in range(int(P("REF", 3))):
            r2 = r - model.total(model.hessian_dot(dx, model.stack.pull(dy))) - self.diagonal * dx
            c2 = c - model.stack.dot(dx) + self.exact * dy
            size = model.sums(model.tree.dot(r2, r2 * wx) + c2.dot(c2 * wy))[0]
            if not size < last:
                return best if last < np.inf else (dx, dy)
            if size <= goal or size > last / 4:
                break
            last, best = size, (dx, dy)
            ex, ey = self.system.solve(r2, c2)
            dx, dy = dx + ex, dy + ey
        return dx, dy

    def shared_state(self) -> State:
        path = self.path
        self.x, self.y, self.progress.product = path.x, path.y, path.product
        self.low_gaps, self.high_gaps = path.by_side(path.gaps)
        self.low_slacks, self.high_slacks = path.by_side(path.slacks)
        return super().shared_state()

    def restore(self, shared: State, nodes: dict[int, State]) -> None:
        super().restore(shared, nodes)
        path = self.path
        path.x, path.y, path.product = self.x, self.y, self.progress.product
        path.gaps = path.from_sides(self.low_gaps, self.high_gaps)
        path.slacks = path.from_sides(self.low_slacks, self.high_slacks)
