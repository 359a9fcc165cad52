"""Smooth losses summed over rows of data, with a prox by Newton's method."""

import numpy as np

from mpidyk.arrays import EPS, Array, Matrix, Weight, is_sparse, largest
from mpidyk.functions.base import Function, Step, Stepper
from mpidyk.linalg.hessians import Solve, add_diagonal, factorise
from mpidyk.linalg.linear import DIRECT_LIMIT, compact, conjugate_gradients, gram, squared


class Loss(Function):
    """sum_r loss(a_r.x, y_r)."""

    def __init__(self, rows: Matrix, y: Array) -> None:
        self.rows, self.y = compact(rows), y
        self.columns = self.rows.T

    def total(self, scores: Array) -> float:
        raise NotImplementedError

    def slopes(self, scores: Array) -> Array:
        raise NotImplementedError

    def bends(self, scores: Array) -> Array:
        """The second derivatives."""
        raise NotImplementedError

    def value(self, x: Array) -> float:
        return self.total(self.rows @ x)

    def oracle(self, x: Array) -> tuple[float, Array]:
        scores = self.rows @ x
        return self.total(scores), self.columns @ self.slopes(scores)

    def stepper(self, weight: Weight) -> Stepper:
        return _NewtonStepper(self, weight)


class LeastSquares(Loss):
    is_piecewise = True

    def total(self, scores: Array) -> float:
        errors = scores - self.y
        return 0.5 * float(errors.dot(errors))

    def slopes(self, scores: Array) -> Array:
        return scores - self.y

    def bends(self, scores: Array) -> Array:
        return np.ones_like(scores)


class Huber(Loss):
    def __init__(self, rows: Matrix, y: Array, delta: float) -> None:
        super().__init__(rows, y)
        self.delta = delta

    def total(self, scores: Array) -> float:
        slopes = self.slopes(scores)
        return float(slopes.dot(scores - self.y - 0.5 * slopes))

    def slopes(self, scores: Array) -> Array:
        return np.clip(scores - self.y, -self.delta, self.delta)

    def bends(self, scores: Array) -> Array:
        return (np.abs(scores - self.y) <= self.delta).astype(float)


class Logistic(Loss):
    """The labels y are -1 or +1."""

    def total(self, scores: Array) -> float:
        margins = self.y * scores
        return float((np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0.0)).sum())

    def slopes(self, scores: Array) -> Array:
        return self.y / (-1.0 - np.exp(np.minimum(self.y * scores, 700.0)))

    def bends(self, scores: Array) -> Array:
        odds = np.exp(-np.abs(scores))
        return odds / (1.0 + odds) ** 2


class _NewtonStepper(Stepper):
    """Starts from the last x, and keeps a Hessian for as long as it converges fast. Where a new one
    is dear, BFGS corrects the old one until that has cost as much.

    z is the gradient at x itself, so the conjugate is exact wherever the iteration stops.
    """

    remembers = ("x", "z", "bends")

    def __init__(self, loss: Loss, weight: Weight) -> None:
        self.loss, self.weight = loss, weight
        self.curved = loss.rows.shape[1] <= DIRECT_LIMIT
        self.x = np.zeros(loss.rows.shape[1])
        self.z = loss.oracle(self.x)[1]
        self.bends = loss.bends(np.zeros(loss.rows.shape[0]))
        self._factored_for, self._hessian = np.empty(0), None
        self.patience = _hessian_cost(loss.rows) if self.curved else 1

    def step(self, u: Array, accuracy: float) -> Step:
        loss, weight, x, z = self.loss, self.weight, self.x, self.z
        scores = loss.rows @ x
        last, residual, pairs = np.inf, np.inf, list[tuple[Array, Array]]()
        for _ in range(200 * self.patience):
            gradient = weight * (x - u) + z
            move = -_corrected(self._solver(), pairs if self.patience > 1 else [], gradient)
            decrement = -float(gradient.dot(move))
            residual = largest(move)
            at_rounding = decrement >= last and residual <= 1e-9 * largest(x)
            # Only a true Newton step that gains nothing shows that rounding is reached.
            if decrement > 0.02 * last and len(pairs) >= (1 if at_rounding else self.patience):
                self._refresh(scores, 1e-3)
                pairs = []
                continue
            if at_rounding or largest(gradient / weight) <= max(accuracy, EPS * largest(u)):
                break
            change = loss.rows @ move
            length, slopes = self._search(scores, change, x - u, move, decrement)
            move, earlier = length * move, z
            x, scores, z = x + move, scores + length * change, loss.columns @ slopes
            pairs.append((move, weight * move + (z - earlier)))
            last = decrement
        self.x, self.z = x, z
        return Step(x, z, float(z.dot(x)) - loss.total(scores), residual)

    def _search(
        self, scores: Array, change: Array, offset: Array, move: Array, decrement: float
    ) -> tuple[float, Array]:
        """A length at which the slope along the move is about level, and the loss's slopes there.

        Slopes stay accurate long after differences of values have drowned in rounding.
        """
        pull = self.weight * move
        start, bend = float(pull.dot(offset)), float(pull.dot(move))
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(60):
            slopes = self.loss.slopes(scores + length * change)
            slope = start + length * bend + float(change.dot(slopes))
            noise = 8 * EPS * (abs(start) + float(np.abs(change).dot(np.abs(slopes))))
            if slope > 0.1 * decrement + noise:
                high = length
            elif length < 1 and slope < -0.5 * decrement - noise:
                low = length
            else:
                break
            length = (low + high) / 2 if low else high * max(0.02, decrement / (decrement + slope))
        return length, slopes

    def _refresh(self, scores: Array, drift: float) -> None:
        """Take the present second derivatives, if any has changed by more than this share."""
        bends = self.loss.bends(scores)
        if (np.abs(bends - self.bends) > drift * bends).any():
            self.bends = bends

    def _solver(self) -> Solve:
        """Solves with the weight plus the Hessian for `self.bends`."""
        if self._factored_for is not self.bends:
            self._solve, self._factored_for = self._factorise(), self.bends
        return self._solve

    def _factorise(self) -> Solve:
        rows, columns, bends, weight = self.loss.rows, self.loss.columns, self.bends, self.weight
        if self.curved:
            self._hessian = gram(rows, bends)
            return factorise(add_diagonal(self._hessian, weight))
        diagonal = weight + squared(rows).T @ bends
        return conjugate_gradients(lambda v: weight * v + columns @ (bends * (rows @ v)), diagonal)

    def measure(self, x: Array) -> tuple[float, float]:
        return self.loss.value(x), 0.0

    def curvature(self, spread: Array) -> Matrix | None:
        self._refresh(self.loss.rows @ self.x, 0.05)
        self._solver()
        return self._hessian


def _hessian_cost(rows: Matrix) -> int:
    """About how many iterations take as long as forming a Hessian does."""
    count, size = rows.shape
    entries = rows.nnz if is_sparse(rows) else count * size
    work = entries * (entries / count if is_sparse(rows) else size / 16) + size**3 / 32
    return int(np.clip(work / (entries + 100_000), 1, 20))


def _corrected(solve: Solve, pairs: list[tuple[Array, Array]], gradient: Array) -> Array:
    """L-BFGS's two loops around `solve`, for pairs of a move and its change of gradient."""
    useful = [(move, turn, bend) for move, turn in pairs if (bend := move.dot(turn)) > 0]
    shares = []
    for move, turn, bend in reversed(useful):
        shares.append(move.dot(gradient) / bend)
        gradient = gradient - shares[-1] * turn
    result = solve(gradient)
    for move, turn, bend in useful:
        result = result + (shares.pop() - turn.dot(result) / bend) * move
    return result
