"""The proximal method of multipliers: Newton steps on the nodes' envelopes.

With multipliers y, a penalty s and an anchor, every part g(Bx) that has kinks gives way to

    min over v of g(v) + s/2 |Bx + y/s - v|^2,

and a weak spring holds x to the anchor. That is smooth and strongly convex at any weight. Once
Newton's method has all but minimised it, y becomes the parts' forces, the anchor moves to x, and
the penalty rises.
"""

import os
from dataclasses import dataclass
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from mpidyk.arrays import EPS, Array, Indices, State, Weight, largest, prefixed, unprefixed
from mpidyk.functions.forms import Response
from mpidyk.functions.interruption import interrupted
from mpidyk.linalg.fronts import AFFORDABLE
from mpidyk.linalg.operators import LowRank
from mpidyk.solver.joint import shares
from mpidyk.solver.joint.metric import row_softness
from mpidyk.solver.joint.model import KINK
from mpidyk.solver.joint.system import System
from mpidyk.solver.methods.joint import Joint, Progress
from mpidyk.solver.setting import Setting
from mpidyk.solver.shard import Node
from mpidyk.solver.verdict.optimality import Candidate, Evidence

P = lambda k, v: float(os.environ.get(k, v))

_PRODUCTS = 30
"""A factorisation is worth so many products with the matrix, until those prove too few."""
_SMALL_WORK = 5e6
"""Nanoseconds. A factorisation that costs less is always used."""
_HIGHEST = 1e10
"""Past this penalty, a Newton system loses the rest of the problem to rounding."""
_TRIALS = 30


@dataclass
class _Progress(Progress):
    penalty: float = 1.0
    """In units of the natural metric."""
    spring: float = 1e-2
    steps: int = 0
    """Since the multipliers last changed."""
    budget: float = 0.0
    """For a factorisation."""
    misfit: float = inf
    """The part of the last error that a higher penalty would reduce."""


class _State(NamedTuple):
    """The rows and pieces at some x."""

    residuals: Array
    images: list[Array]
    y: Array
    responses: list[Response]


class Envelopes(Joint):
    vectors = ("x", "anchor", "noise")
    rows = ("multipliers", "residuals")

    def __init__(self, setting: Setting, brief: bool = False) -> None:
        super().__init__(setting)
        self.endurance = 8 if brief else 100
        model = self.model
        self.system, self.progress, self.metric = System(model), _Progress(), setting.metric
        self.springs = row_softness(model, self.metric) * (model.give == 0)
        self.bases = [piece.penalty(self.metric[columns]) for _, piece, columns in model.pieces]
        self.now: _State | None = None

    def begin(self, warm: bool) -> None:
        model, progress = self.model, self.progress
        if warm:
            self.x, self.multipliers, self.forces = shares.take_up(model)
            progress.penalty, progress.spring = P("WP", 1e2), 1e-6
        else:
            self.x, self.multipliers = model.tidy(model.target.copy()), np.zeros(model.b.size)
            self.forces = [0 * piece.image(self.x[columns]) for _, piece, columns in model.pieces]
            progress.penalty = P("P0", 1)
        progress.budget = max(_PRODUCTS * self.system.product_cost, _SMALL_WORK)
        self.system.plan(min(progress.budget, AFFORDABLE))
        self.noise = np.zeros(model.size)
        self._anchor_here()

    def _anchor_here(self) -> None:
        model, self.anchor, self.now = self.model, self.x, None
        self.residuals = model.stack.dot(self.x) - model.b
        self.images = [piece.image(self.x[columns]) for _, piece, columns in model.pieces]
        self.penalties = [self._penalty(k) for k in range(len(model.pieces))]

    def _penalty(self, k: int) -> Weight:
        """A force is the penalty times a difference of points, which magnifies their rounding."""
        piece, base = self.model.pieces[k].piece, self.bases[k]
        penalty = base * self.progress.penalty
        if not (piece.is_smooth or piece.is_separable):
            gain = min(max(0.01 * (self.tolerance or 1e-12) / EPS, 1e2), piece.most_gain)
            ratio = largest(self.forces[k]) / (largest(self.images[k]) + 1e-300)
            penalty = min(penalty, max(gain * ratio, 30 * base))
        return piece.settled(penalty)

    def advance(self) -> tuple[Candidate, Indices | None]:
        model, progress = self.model, self.progress
        self.softness = self.springs / progress.penalty
        self.firmness = 1 / (self.softness + model.give)
        self.rest = self.multipliers * self.softness
        if self.now is None or not all(p.piece.is_repeatable for p in model.pieces):
            self.now = self._state(self.residuals, self.images)
        spring = progress.spring * self.metric
        base = model.slope(self.x) + spring * (self.x - self.anchor)
        if model.has_hessians:
            base += model.total(model.hessian_dot(self.x, np.zeros(model.size)))
        gradient = model.total(model.pull(self.now.y, self.now.responses)) + base
        gradient[np.abs(gradient) <= self.noise] = 0.0
        direction = self._direction(gradient, model.diagonal + spring)
        decrement, length, left = self._search(direction, gradient, base, model.diagonal + spring)
        self.x = self.x + length * direction
        self.residuals, self.images, y, responses = self.now
        for (node, piece, _), response in zip(model.pieces, responses, strict=True):
            self.shard.attempt(node, piece.learn, response)
        zeros = None
        if model.has_kinks:
            places, rows = model.units[KINK]
            zeros = model.marked(places[np.abs(y[rows]) < model.high[rows]])
        point = Candidate(self.x, y, responses)
        self._consider(point, decrement, length, spring)
        return point, zeros

    def _state(self, residuals: Array, images: list[Array]) -> _State:
        model = self.model
        y = model.clip((residuals + self.rest) * self.firmness)
        responses = [
            model.respond(
                k, image if model.pieces[k].piece.is_smooth else image + force / penalty, penalty
            )
            for k, (image, force, penalty) in enumerate(
                zip(images, self.forces, self.penalties, strict=True)
            )
        ]
        return _State(residuals, images, y, responses)

    def _direction(self, gradient: Array, diagonal: Array) -> Array:
        model, progress, now = self.model, self.progress, self.now
        assert now
        operators = [
            model.ask(node, LowRank(piece.size, 0.0), response.stiffness)
            for (node, piece, _), response in zip(model.pieces, now.responses, strict=True)
        ]
        tolerance = min(P("CG", 0.1), max(progress.accuracy, 1e-6) ** P("CGP", 0.25))
        free_y = (now.residuals + self.rest) * self.firmness
        sides, pinned, best, most = self._sides(free_y), gradient, gradient, -inf
        self.products = 0
        for attempt in range(int(P("PINS", 4))):
            stiffness = self.firmness * (sides == 0)
            direction, products = self.system.descend(-pinned, diagonal, stiffness, operators, tolerance)
            self._afford(products)
            self.products += products + 1000
            change = model.image(direction)
            reached = free_y + self.firmness * change
            fall, smooth, kinked = model.sums(
                -model.tree.dot(gradient, direction),
                -model.tree.dot(pinned, direction) - change.dot(stiffness * change),
                change.dot(model.clip(reached) - now.y),
            )
            length = min(fall / max(smooth + kinked, 1e-300), 1.0)
            if length > most or not attempt:
                best, most, self.change = direction, length, change
            if length > P("LONG", 0.5) or not isfinite(length):
                break
            turned = self._sides(reached)
            sides = np.where(turned * sides < 0, 0, turned)
            y = np.where(sides == 0, free_y, np.where(sides > 0, model.high, model.low))
            pinned = gradient + model.total(model.stack.pull(y - now.y))
        return best

    def _sides(self, y: Array) -> Array:
        """For each multiplier: -1 at or below its range, 1 at or above it, and 0 inside."""
        return (y >= self.model.high).view(np.int8) - (y <= self.model.low).view(np.int8)

    def _afford(self, products: int) -> None:
        """Where conjugate gradients prove slow, a dearer factorisation pays."""
        progress, cost = self.progress, products * self.system.product_cost
        if cost > 2 * progress.budget and progress.budget < AFFORDABLE:
            progress.budget = 4 * cost
            self.system.plan(min(progress.budget, AFFORDABLE))

    def _search(
        self, direction: Array, gradient: Array, base: Array, diagonal: Array
    ) -> tuple[float, float, float]:
        """Move `now` to where the slope along the direction is about level.

        Slopes stay accurate long after differences of values have drowned in rounding.
        """
        model, start, dot = self.model, self.now, self.model.tree.dot
        assert start
        change = self.change
        changes = [piece.image(direction[columns]) for _, piece, columns in model.pieces]
        bend = dot(direction, diagonal * direction)
        if model.hessians:
            bend += float(direction.dot(model.hessian_dot(direction, np.zeros(model.size))))
        fall, bend = model.sums(-dot(gradient, direction), bend)
        if not (fall > 0 and isfinite(fall + bend)):
            return 0.0, 0.0, 0.0
        low, high, length, side = (0.0, -fall), (inf, 0.0), 1.0, 0
        for trial in range(_TRIALS):
            images = [image + length * d for image, d in zip(start.images, changes, strict=True)]
            self.now = now = self._state(start.residuals + length * change, images)
            rise = float(change.dot(now.y - start.y))
            for d, after, before in zip(changes, now.responses, start.responses, strict=True):
                rise += float(d.dot(after.force - before.force))
            rise, hurry = model.sums(rise, interrupted())
            slope = rise + length * bend - fall
            enough = P("LS", 0.1) * fall
            if (
                -enough * (5 if high[0] == inf else 1) <= slope <= enough
                or hurry
                or trial == _TRIALS - 1
            ):
                break
            if slope < 0:
                low, high = (length, slope), (high[0], high[1] / (2 if side < 0 else 1))
            else:
                low, high = (
                    (low[0], low[1] / (2 if side > 0 else 1)),
                    (length, slope if isfinite(slope) else 1e3 * fall),
                )
            side = -1 if slope < 0 else 1
            if high[0] == inf:
                if length >= 100:
                    break
                length *= min(fall / max(fall + slope, 1e-300), 4.0)
            else:
                share = -low[1] / (high[1] - low[1])
                if high[0] - low[0] < 1e-3 * high[0] and slope < 0:
                    break
                length = low[0] + (high[0] - low[0]) * min(max(share, 0.1 if trial else 0.01), 0.9)
        self.trials = trial + 1
        return fall, length, slope

    def _consider(self, point: Candidate, decrement: float, length: float, spring: Array) -> None:
        """Change the multipliers, if what is left to gain is small beside that change."""
        model, progress, (x, y, responses) = self.model, self.progress, point
        moved, turned = x - self.anchor, y - self.multipliers
        change = model.tree.dot(moved, spring * moved) + float(turned.dot(self.softness * turned))
        for k, response in enumerate(responses):
            if not model.pieces[k].piece.is_smooth:
                turn = response.force - self.forces[k]
                change += float(turn.dot(turn / self.penalties[k]))
        gradient = model.net_force(x, y, responses) + spring * moved
        gradient[np.abs(gradient) <= self.noise + self._blur()] = 0.0
        change, left = model.sums(change, model.tree.dot(gradient, gradient / self.metric))
        progress.steps += 1
        self.moves = None
        self.log = dict(
            dec=decrement,
            len=length,
            left=left,
            change=change,
            pen=progress.penalty,
            cg=self.products,
            tr=getattr(self, "trials", 0),
        )
        if not (
            min(left, decrement * P("DEC", 1)) <= P("UP", 0.1) * change
            or not length
            or progress.steps >= 50
        ):
            return
        factor = 10 if progress.steps < 3 else 3 if progress.steps < 10 else 1 if progress.steps < 25 else 0.3
        if progress.misfit < self.tolerance:
            factor = 0.1 if progress.misfit < 0.1 * self.tolerance else 1
        progress.penalty = min(max(progress.penalty * factor, 1e-3), _HIGHEST)
        progress.spring, progress.steps = max(progress.spring / 10, 1e-12), 0
        self.moves, self.multipliers = (moved, turned), y
        self.forces = [response.force for response in responses]
        self._anchor_here()

    def absorb(self, evidence: Evidence) -> None:
        assert self.point
        tidied = self.model.maxima(largest((self.point.x - self.x) / evidence.lengths))[0]
        self.noise, self.progress.misfit = EPS * evidence.gross, max(evidence.misfit, tidied)

    def _blur(self) -> Array:
        """The rounding in the forces of the envelopes."""
        blur = np.zeros(self.model.size)
        for (_, piece, columns), image, penalty in zip(self.model.pieces, self.images, self.penalties, strict=True):
            if not (piece.is_smooth or piece.is_separable):
                blur[columns] += P("BLUR", 8) * EPS * penalty * largest(image)
        return self.model.tree.total(blur)

    def shared_state(self) -> State:
        self._numbers = {placed.node.id: k for k, placed in enumerate(self.model.pieces)}
        return super().shared_state()

    def node_state(self, node: Node) -> State:
        state = super().node_state(node)
        if (k := self._numbers.get(node.id)) is not None:
            state |= {
                "image": self.images[k],
                "force": self.forces[k],
                "penalty": self.penalties[k],
            }
            state |= prefixed("piece", self.model.pieces[k].piece.state())
        return state

    def restore(self, shared: State, nodes: dict[int, State]) -> None:
        super().restore(shared, nodes)
        states = [nodes[placed.node.id] for placed in self.model.pieces]
        self.images, self.forces, self.penalties = (
            [state[name] for state in states] for name in ("image", "force", "penalty")
        )
        for placed, state in zip(self.model.pieces, states, strict=True):
            placed.piece.restore(unprefixed("piece", state))
        self.system.plan(min(self.progress.budget, AFFORDABLE))
