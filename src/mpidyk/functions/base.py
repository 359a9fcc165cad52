"""The contract between the solver and a node's function.

A `Function` is an immutable value over flat vectors; its constructor raises `ValueError` for bad
parameters. A `Stepper` takes node steps on it for one fixed weight, and owns whatever carries over
from step to step.
"""

from typing import NamedTuple

import numpy as np

from mpidyk.arrays import Array, Matrix, State, Weight, norm


class Step(NamedTuple):
    """The minimiser x of f(x) + w/2 |x - u|^2, and z = w (u - x).

    However inexact the step, `conjugate` is at least f*(z), which keeps the dual bound true.
    `residual` estimates the error of x. Where it is not zero, x is the best estimate at hand and
    may differ from u - z/w.
    """

    x: Array
    z: Array
    conjugate: float
    residual: float = 0.0


class NodeError(Exception):
    """A node cannot go on; the text says why, and the solver adds which node and when."""


class EmptySetError(Exception):
    """The node's own set is empty: <normal, x> <= offset holds on it, and normal is all but 0."""

    def __init__(self, normal: Array, offset: float) -> None:
        self.normal, self.offset = normal, offset


class Stepper:
    is_set = False
    curved = False
    """Whether `curvature` is worth the cost of preconditioning with it."""
    extent = np.inf
    """For a set: no point of it has a larger norm."""
    precision = 0.0
    """For a set: `conjugate` may be too low by this times |z| |u|."""
    remembers: tuple[str, ...] = ()
    """The attributes that a checkpoint must keep. Caches are functions of these."""

    def step(self, u: Array, accuracy: float) -> Step:
        """Take the node step. An iterative one may stop once x is right to `accuracy`."""
        raise NotImplementedError

    def probe(self, u: Array) -> Step:
        """For a set: any valid step from a far centre. The solver undoes its effect on state."""
        return self.step(u, 0.0)

    def measure(self, x: Array) -> tuple[float, float]:
        """The value of f at x, where a set counts 0, and the violation."""
        raise NotImplementedError

    def curvature(self, spread: Array) -> Matrix | None:
        """A Hessian of f at the last step, with kinks rounded off over a move like `spread`.

        A one-dimensional result is a diagonal.
        """
        return None

    def oracle_calls(self) -> int:
        """How often this object has called an oracle."""
        return 0

    def caveat(self) -> str:
        """Why this node cannot support the tolerance, if it knows of a reason."""
        return ""

    def state(self) -> State:
        return {name: np.array(getattr(self, name)) for name in self.remembers}

    def restore(self, state: State) -> None:
        for name in self.remembers:
            value = np.array(state[name])
            setattr(self, name, value if value.ndim else value.item())


class Function:
    is_set = False
    trusted = True
    """False for users' code, whose cuts are checked against each other."""
    takes_weights = True
    """Whether `stepper` accepts a weight for each coordinate."""
    is_piecewise = False
    """Whether it is piecewise linear or quadratic in a form that `Linearised` knows."""
    row_count = 0
    """How many rows of data each give it a kink."""

    def oracle(self, x: Array) -> tuple[float, Array]:
        """The value and one subgradient."""
        raise NotImplementedError

    def value(self, x: Array) -> float:
        return self.oracle(x)[0]

    def checked_to(self, tolerance: float) -> "Function":
        """For users' code: the same function, whose answers may be off by about so much."""
        return self

    def stepper(self, weight: Weight) -> Stepper:
        raise NotImplementedError


class Proximable(Function):
    """A function whose prox is a formula."""

    extent = np.inf

    def prox(self, u: Array, weight: Weight) -> Array:
        raise NotImplementedError

    def conjugate(self, z: Array, x: Array) -> float:
        """f*(z), given that z is a subgradient at x."""
        return float(z.dot(x)) - self.value(x)

    def measure(self, x: Array) -> tuple[float, float]:
        return self.value(x), 0.0

    def curvature(self, x: Array, z: Array, width: float) -> Matrix | None:
        """A Hessian at x, with kinks rounded off over `width`."""
        return None

    def stepper(self, weight: Weight) -> Stepper:
        return FormulaStepper(self, weight)


class Set(Proximable):
    """A set whose projection is a formula."""

    is_set = True

    def value(self, x: Array) -> float:
        return 0.0

    def measure(self, x: Array) -> tuple[float, float]:
        return 0.0, norm(x - self.prox(x, 1.0))


class FormulaStepper(Stepper):
    def __init__(self, function: Proximable, weight: Weight) -> None:
        self.function, self.weight = function, weight
        self.is_set, self.extent = function.is_set, function.extent
        self.last: Step | None = None

    def step(self, u: Array, accuracy: float) -> Step:
        x = self.function.prox(u, self.weight)
        z = u - x
        z *= self.weight
        self.last = Step(x, z, self.function.conjugate(z, x))
        return self.last

    def probe(self, u: Array) -> Step:
        return FormulaStepper(self.function, self.weight).step(u, 0.0)

    def measure(self, x: Array) -> tuple[float, float]:
        return self.function.measure(x)

    def curvature(self, spread: Array) -> Matrix | None:
        assert self.last is not None
        return self.function.curvature(self.last.x, self.last.z, kink_width(spread, self.last.x))


class WitnessStepper(Stepper):
    """For a set that is costly to project on: the last projection bounds the distance to it."""

    is_set = True
    remembers: tuple[str, ...] = ("witness",)

    def __init__(self, weight: Weight) -> None:
        self.weight = weight
        self.witness = np.empty(0)

    def project(self, u: Array) -> Array:
        raise NotImplementedError

    def support(self, z: Array, x: Array) -> float:
        return float(z.dot(x))

    def step(self, u: Array, accuracy: float) -> Step:
        x = self.witness = self.project(u)
        z = u - x
        z *= self.weight
        return Step(x, z, self.support(z, x))

    def measure(self, x: Array) -> tuple[float, float]:
        return 0.0, norm(x - self.witness) if self.witness.size else np.inf


def kink_width(spread: Array, x: Array) -> float:
    """The typical entry of `spread`. A narrower kink would be stiff enough to turn the rounding
    of x into steps that keep the nodes from agreeing."""
    return max(norm(spread) / spread.size**0.5, 1e-4 * norm(x) / x.size**0.5, 1e-100)
