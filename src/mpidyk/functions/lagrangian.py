"""The exact prox of `Rows`, by Newton's method on an augmented Lagrangian.

From the last solution, the first Newton step is the answer if the same rows still bind, and reuses
the factorisation. Degenerate and ill-conditioned rows only make the penalty rise.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgeqrf, dpotrs
from scipy.sparse.linalg import splu

from mpidyk.arrays import EPS, Array, Matrix, Weight, dense, is_sparse, largest, norm
from mpidyk.functions.base import EmptySetError
from mpidyk.functions.hessians import Solve, add_diagonal, factorise
from mpidyk.functions.linear import gram, scale_rows
from mpidyk.functions.rows import Rows

FIRST_PENALTY = 1.0
_LAST_PENALTY = 1e16
_NEWTON_STEPS = 400
"""The most that one call takes, so that a hard step cannot keep the run from its limits."""


class Lagrangian:
    def __init__(self, rows: Rows, weight: Weight) -> None:
        self.rows, self.weight = rows, weight
        self.squares = rows.squares(weight)
        self.lengths = np.sqrt(rows.squares(1.0))
        self.reach = np.abs(rows.b) / self.lengths
        self.are_constraints = bool(np.isinf(rows.high - rows.low).all())
        self._key: tuple[float, bytes] | None = None

    def solve(
        self, u: Array, x: Array, y: Array, penalty: float, accuracy: float
    ) -> tuple[Array, Array, float, float]:
        """Go on from x, y and the penalty. Returns new ones, and the error left."""
        rows = self.rows
        # Residuals are updated, not recomputed: the penalty would magnify fresh rounding.
        residuals = rows.matrix @ x - rows.b
        budget, last, error, warm = _NEWTON_STEPS, np.inf, np.inf, True
        while budget > 0:
            patience = 4 if warm and penalty > FIRST_PENALTY else budget
            start = x
            x, residuals, steps, done = self._minimise(u, x, y, residuals, penalty, patience)
            budget -= steps
            if not done and budget > 0:
                # Many rows are changing sides, which a softer penalty lets them do together.
                penalty = max(penalty * 1e-3, FIRST_PENALTY)
                continue
            stiffness = penalty / self.squares
            updated = rows.clip(y + stiffness * residuals)
            change, y, warm = updated - y, updated, False
            miss = largest(change / (stiffness * self.lengths))
            floor = 2 * EPS * (largest(x) + largest(self.reach * (y != 0)))
            error = max(miss, min(largest(x - start), 1e6 * miss)) if miss > floor else miss
            if error <= max(floor, 1e-3 * accuracy) and done:
                break
            if miss > 0.5 * last:
                self._refuse_if_empty(change, x)
                if penalty >= _LAST_PENALTY or miss <= 100 * floor:
                    break
            if miss > 1e-3 * last and miss > 100 * floor:
                penalty = min(penalty * (100 if steps <= 2 else 10), _LAST_PENALTY)
            last = miss
        return x, y, penalty, error + 1e-300

    def _minimise(
        self, u: Array, x: Array, y: Array, residuals: Array, penalty: float, patience: int
    ) -> tuple[Array, Array, int, bool]:
        rows, stiffness = self.rows, penalty / self.squares
        trial = y + stiffness * residuals
        for steps in range(1, patience + 1):
            pull = self.weight * (x - u)
            sides = self._sides(trial)
            gradient = pull + rows.transpose @ rows.clip(trial)
            move = -self._solver(sides == 0, penalty)(gradient)
            change = rows.matrix @ move
            crossing = np.flatnonzero(self._sides(trial + stiffness * change) != sides)
            length = 1.0
            if crossing.size:
                slope = float(gradient.dot(move))
                length = self._search(crossing, trial, stiffness, change, slope)
            x, residuals = x + length * move, residuals + length * change
            if not crossing.size or largest(move) <= 4 * EPS * largest(x):
                return x, residuals, steps, True
            trial = y + stiffness * residuals
        return x, residuals, patience, False

    def _sides(self, trial: Array) -> Array:
        return (trial >= self.rows.high).view(np.int8) - (trial <= self.rows.low).view(np.int8)

    def _search(
        self, crossing: Array, trial: Array, stiffness: Array, change: Array, slope: float
    ) -> float:
        """Where the slope along a Newton move, piecewise linear in its length, reaches zero."""
        low, high = self.rows.low[crossing], self.rows.high[crossing]
        start, speed = trial[crossing], stiffness[crossing] * change[crossing]
        bend = speed * change[crossing]
        to_low, to_high = (low - start) / speed, (high - start) / speed
        enters, leaves = np.minimum(to_low, to_high), np.maximum(to_low, to_high)
        outside = (start <= low) | (start >= high)
        times = np.concatenate([enters[outside], leaves])
        jumps = np.concatenate([bend[outside], -bend])
        order = np.argsort(times)[: np.count_nonzero(times < 1)]
        times = np.concatenate([[0.0], times[order], [1.0]])
        bends = np.cumsum(np.concatenate([[-slope], jumps[order]]))
        slopes = slope + np.concatenate([[0.0], np.cumsum(bends * np.diff(times))])
        if slope >= 0 or slopes[-1] <= 0:
            return 1.0
        piece = int(np.argmax(slopes > 0)) - 1
        # A hair past the zero, so that a row whose kink is there does change sides.
        return float(times[piece] - slopes[piece] / bends[piece]) * (1 + 1e-12)

    def _solver(self, free: Array, penalty: float) -> Solve:
        key = (penalty, free.tobytes())
        if key != self._key:
            chosen = np.flatnonzero(free)
            stiffness = penalty / self.squares[chosen]
            self._solve = _factorise(self.rows.matrix[chosen], stiffness, self.weight, penalty)
            self._key = key
        return self._solve

    def _refuse_if_empty(self, change: Array, x: Array) -> None:
        """If the rows contradict each other, the multipliers run off along the proof."""
        if self.are_constraints:
            ray = self.rows.clip(change)
            normal, offset = self.rows.transpose @ ray, float(self.rows.b.dot(ray))
            blur = norm(normal) + EPS * float(np.abs(ray).dot(self.lengths))
            if -offset > 1e8 * blur * (norm(x) + largest(self.reach * (ray != 0))):
                raise EmptySetError(normal, offset)


def _factorise(matrix: Matrix, stiffness: Array, weight: Weight, penalty: float) -> Solve:
    """A solver for diag(weight) + matrix' diag(stiffness) matrix."""
    count, size = matrix.shape
    if count == 0:
        return lambda b: b / weight
    inverse_root = np.broadcast_to(weight**-0.5, (size,))
    if is_sparse(matrix) and size > 200 and matrix.nnz < 0.05 * count * size:
        unit = scale_rows(matrix, np.sqrt(stiffness / penalty)) @ sparse.diags_array(inverse_root)
        corner = sparse.eye_array(count) * (-1.0 / penalty)
        system = sparse.block_array(
            [[sparse.eye_array(size), unit.T], [unit, corner]], format="csc"
        )
        lu = splu(
            system,
            "MMD_AT_PLUS_A",
            0.0 if penalty <= 1e8 else 0.01,
            options={"SymmetricMode": True},
        )
        padding = np.zeros(count)
        return lambda b: lu.solve(np.concatenate([b * inverse_root, padding]))[:size] * inverse_root
    if size > max(2 * count, 100):
        unit = dense(scale_rows(matrix, np.sqrt(stiffness))) * inverse_root
        basis, triangle = np.linalg.qr(unit.T)
        inner = factorise(add_diagonal(triangle @ triangle.T, 1.0))

        def solve(b: Array) -> Array:
            b = b * inverse_root
            along = b @ basis
            rest = b - basis @ along
            return (rest + basis @ (inner(along) - rest @ basis)) * inverse_root

        return solve
    if penalty <= 1e9:
        return factorise(add_diagonal(gram(matrix, stiffness), weight))
    # The normal equations would round the weight away.
    stacked = np.vstack([dense(scale_rows(matrix, np.sqrt(stiffness))), np.diag(1 / inverse_root)])
    root = dgeqrf(stacked)[0][:size]
    return lambda b: dpotrs(root, b)[0]
