"""The envelope of a node that is known only by its steps: an oracle, or a user's prox."""

from math import log10

import numpy as np

from mpidyk.arrays import Array, State, Weight, dense, norm, prefixed, unprefixed
from mpidyk.functions.base import Step, Stepper
from mpidyk.functions.forms import Piece, Response
from mpidyk.functions.pieces import FAR, PARALLEL
from mpidyk.functions.treatment import CutPolicy, Term, make_stepper
from mpidyk.linalg.operators import LowRank, Operator, Stored

_DENSE = 400
"""Up to this many variables the stiffness is a dense matrix."""
_PAIRS = 30
"""How many pairs of a move and its change of force are kept for a larger node."""


class SteppedPiece(Piece):
    """Its stiffness is what the stepper knows of its curvature, from cuts or from BFGS, corrected
    by BFGS so as to explain the forces that were seen."""

    def __init__(self, term: Term, size: int, policy: CutPolicy) -> None:
        super().__init__(size)
        self.term, self.policy, self.cost = term, policy, 100.0 * size**2
        self.is_set = term.use == "level_set" or term.function.is_set
        self.stepper, self.weight, self.calls = Stepper(), 0.0, 0
        self.start, self.step = np.empty(0), Step(np.empty(0), np.empty(0), 0.0)
        self.points, self.forces = np.empty((0, size)), np.empty((0, size))
        """Of the last responses that were moved to."""

    @property
    def is_repeatable(self) -> bool:
        return False

    def settled(self, penalty: Weight) -> Weight:
        """A new weight takes a new stepper, so it changes only by powers of ten."""
        return 10.0 ** round(log10(penalty))

    def respond(self, centre: Array, penalty: Weight) -> Response:
        if penalty != self.weight:
            memory = self.stepper.memory() if self.weight else self.start
            self._renew(penalty)
            self.stepper.recall(memory)
        self.step = step = self.stepper.step(centre, 0.0)
        if not np.isfinite(step.conjugate):
            raise FloatingPointError("its step gave a value that is not finite")
        self.step = step = step._replace(x=step.x.copy(), z=step.z.copy())
        return Response(step.z, step.x, self._stiffness)

    def _renew(self, weight: float) -> None:
        self.calls, self.weight = self.oracle_calls(), weight
        self.stepper = make_stepper(self.term, weight, self.size, self.policy)
        self.precision = self.stepper.precision

    def learn(self, response: Response) -> None:
        kept = max(2 * self.size, _PAIRS) if self.size <= _DENSE else _PAIRS
        self.points = np.vstack([self.points[-kept:], response.point])
        self.forces = np.vstack([self.forces[-kept:], response.force])

    def _stiffness(self) -> Operator:
        """The pairs hold for any weight: a centre moves by dx + dz / weight."""
        turns = np.diff(self.forces, axis=0)
        moves = np.diff(self.points, axis=0) + turns / self.weight
        bends, squares = np.einsum("ij,ij->i", moves, turns), np.einsum("ij,ij->i", moves, moves)
        noise = 1e-13 * np.linalg.norm(self.points[1:], axis=1)
        useful = np.flatnonzero((squares > noise**2) & (bends >= 0))
        known = self._known(moves[-1] if len(moves) else self.step.z / self.weight)
        if known is not None and self.stepper.knows_curvature:
            return Stored(known)
        base = float(bends[useful[-1]] / squares[useful[-1]]) if useful.size else 0.0
        base = min(base, norm(self.step.z) / (norm(self.step.x) + 1e-300), self.weight)
        vectors, signs, count = (
            np.empty((2 * useful.size, self.size)),
            np.resize([1.0, -1.0], 2 * useful.size),
            0,
        )
        for k in useful:
            image = base * moves[k] + (vectors[:count] @ moves[k] * signs[:count]) @ vectors[:count]
            if known is not None:
                image += known @ moves[k]
            if (bend := image.dot(moves[k])) > 0 and bends[k] > 1e-8 * bend:
                vectors[count] = turns[k] / bends[k] ** 0.5
                vectors[count + 1] = image / bend**0.5
                count += 2
        learnt = LowRank(self.size, base, vectors[:count], signs[:count])
        return learnt if known is None else Stored(known + learnt.matrix())

    def _known(self, spread: Array) -> Array | None:
        """The stepper's curvature C in series with the weight: inverse(inverse(C) + 1/weight)."""
        curvature = self.stepper.curvature(spread) if self.size <= _DENSE else None
        if curvature is None or not np.isfinite(curvature := dense(curvature)).all():
            return None
        values, vectors = np.linalg.eigh(np.diag(curvature) if curvature.ndim == 1 else curvature)
        values = np.maximum(values, 0.0)
        return (vectors * (values / (1 + values / self.weight))) @ vectors.T

    def conjugate(self, response: Response) -> float:
        return self.step.conjugate

    def measure(self, x: Array, response: Response) -> tuple[float, float]:
        return self.stepper.measure(x)

    def miss(self, x: Array, response: Response) -> Array:
        return np.maximum(np.abs(x - response.point), 0 * self.step.residual)

    def recession(self, direction: Array, x: Array) -> float:
        """By a step from far out. A convex function's slope there is the greatest on the way."""
        if not direction.any():
            return 0.0
        far = x + direction * (FAR * (1 + norm(x)) / norm(direction))
        stepper = make_stepper(self.term, self.weight, self.size, self.policy)
        try:
            step = stepper.step(far, 0.0)
        except Exception:  # it is we who chose such a point
            return np.inf
        finally:
            self.calls += stepper.oracle_calls()
        if not norm(far - step.x) + step.residual <= PARALLEL * norm(far):
            return np.inf
        return 0.0 if self.is_set else float(step.z.dot(direction))

    def oracle_calls(self) -> int:
        return self.calls + self.stepper.oracle_calls()

    def caveat(self) -> str:
        return self.stepper.caveat()

    def state(self) -> State:
        own = {"weight": self.weight, "points": self.points, "forces": self.forces}
        return own | prefixed("stepper", self.stepper.state())

    def restore(self, state: State) -> None:
        self.points, self.forces = np.array(state["points"]), np.array(state["forces"])
        if state["weight"]:
            self._renew(float(state["weight"]))
            self.stepper.restore(unprefixed("stepper", state))
