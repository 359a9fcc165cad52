"""How good a trial is: objective, dual bound, gap, violation and disagreement, in one Allreduce.

Each node fills its own row of a table of zeros, so the Allreduce is exact, and the totals have the
same bits on any number of ranks.
"""

from dataclasses import astuple, dataclass, fields
from enum import IntEnum, auto
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from mpidyk.arrays import EPS, Array, State, largest
from mpidyk.network.routes import Traffic
from mpidyk.solver.shard import Node, Point, Shard


class Column(IntEnum):
    VALUE = 0  # f(mean)
    CONJUGATE = auto()  # f*(z)
    PAIRING = auto()  # <mean, z>
    PULL = auto()  # w/2 |mean - target|^2
    SPREAD = auto()  # w/2 |mean - x|^2
    SLACK = auto()  # w/2 |estimate - x|^2, by which an inexact step may miss its dual value
    FORCE = auto()  # |z|^2
    LENGTH = auto()  # |mean|^2
    WEIGHT = auto()
    IS_LEVEL_SET = auto()
    DISTANCE = auto()
    DUAL_GAP = auto()
    VIOLATION = auto()
    # The rest is for a whole rank, and stands in the row of its first node.
    DISAGREEMENT = auto()
    SIZE = auto()
    START = auto()
    SECONDS = auto()
    FAILED = auto()
    STOP = auto()
    SAVE = auto()
    CALLS = auto()
    MESSAGES = auto()
    BYTES = auto()


@dataclass(slots=True)
class Reading:
    cycle: float = 0
    objective: float = nan
    dual_bound: float = -inf
    gap: float = inf
    violation: float = inf
    disagreement: float = inf
    accuracy: float = inf
    """The largest of the relative gap, violation and disagreement."""
    distance: float = nan
    dual_gap: float = nan
    noise: float = 0.0
    """The error to expect in the dual bound, from rounding."""
    slack: float = 0.0
    """And from inexact steps."""
    length_scale: float = 0.0
    seconds: float = 0.0
    oracle_calls: float = 0
    messages: float = 0
    bytes: float = 0
    failed: bool = False
    stop: bool = False
    save: bool = False

    def state(self) -> State:
        return dict(zip((f.name for f in fields(self)), astuple(self), strict=True))

    @classmethod
    def restored(cls, state: State) -> "Reading":
        values: dict[str, Any] = {name: float(value) for name, value in state.items()}
        return cls(**values)


class Certifier:
    def __init__(self, shard: Shard, traffic: Traffic, constant: float) -> None:
        self.shard, self.traffic, self.constant = shard, traffic, constant
        self.ids = np.array([node.id for node in shard.nodes])
        self.rows = np.zeros((len(Column), self.ids.size))
        self.rows[Column.WEIGHT] = [np.min(node.weight) for node in shard.nodes]
        self.rows[Column.IS_LEVEL_SET] = [node.is_level_set for node in shard.nodes]
        self.table = np.zeros((len(Column), shard.layout.count))
        """The last certificate's terms, for all nodes."""
        self.first_length = self.first_value = nan
        """The sizes that the first cycle met; they stand in where x or the objective tends to 0."""
        self.at_solution = dict.fromkeys(self.ids.tolist(), nan)

    def read(
        self, point: Point, mean: Array, products: Array, flags: tuple[float, bool, bool]
    ) -> Reading:
        """Collective. Sums `products` in place. `flags` are seconds, stop and save."""
        self._fill(point, mean, flags)
        comm = self.shard.layout.comm
        if comm.size == 1:
            self.table = self.rows.copy()
            return self._reading()
        buffer = np.zeros(self.table.size + products.size)
        self.table = buffer[: self.table.size].reshape(self.table.shape)
        self.table[:, self.ids], buffer[self.table.size :] = self.rows, products
        comm.allreduce(buffer)
        products[:] = buffer[self.table.size :]
        return self._reading()

    def _fill(self, point: Point, mean: Array, flags: tuple[float, bool, bool]) -> None:
        shard, rows, dots = self.shard, self.rows, self.shard.layout.dots
        measures = [self._measure(node, mean) for node in shard.nodes]
        rows[Column.VALUE], rows[Column.VIOLATION] = zip(*measures, strict=True)
        rows[Column.CONJUGATE] = point.conjugates
        rows[Column.PAIRING] = dots(mean, point.z)
        rows[Column.FORCE], rows[Column.LENGTH] = dots(point.z, point.z), dots(mean, mean)
        apart = mean - shard.target
        rows[Column.PULL] = self._energy(apart)
        rows[Column.SPREAD] = self._energy(np.subtract(mean, point.x, out=apart))
        rows[Column.SLACK] = 0.0
        if point.estimate is not point.x:
            rows[Column.SLACK] = self._energy(np.subtract(point.estimate, point.x, out=apart))
            np.subtract(mean, point.estimate, out=apart)
        disagreement = max(largest(apart), max(node.residual for node in shard.nodes))
        if shard.solution is not None:
            rows[Column.DISTANCE] = self._energy(np.subtract(point.x, shard.solution, out=apart))
            values = [self._value_at_solution(node, shard.solution) for node in shard.nodes]
            excess = values + rows[Column.CONJUGATE] - dots(shard.solution, point.z)
            rows[Column.DUAL_GAP] = excess + rows[Column.DISTANCE]
            if point.estimate is not point.x:
                rows[Column.DISTANCE] = self._energy(point.estimate - shard.solution)
        start = 0.0
        if not isfinite(self.first_value):
            start = max(largest(shard.target), largest(point.estimate))
        rows[Column.DISAGREEMENT :, 0] = (
            *(disagreement, largest(mean), start, flags[0], shard.failure is not None, *flags[1:]),
            sum(node.oracle_calls() for node in shard.nodes),
            *(self.traffic.messages, self.traffic.bytes),
        )

    def _measure(self, node: Node, x: Array) -> tuple[float, float]:
        return self.shard.attempt(node, node.stepper.measure, x[node.part]) or (nan, nan)

    def _value_at_solution(self, node: Node, solution: Array) -> float:
        value = self.at_solution[node.id]
        if node.stepper.is_set:
            return 0.0
        if not isfinite(value):
            value, stand_in = self._measure(node, solution)
            self.at_solution[node.id] = nan if stand_in else value
        return value

    def _energy(self, apart: Array) -> Array:
        weight, dots = self.shard.weight, self.shard.layout.dots
        if isinstance(weight, float):
            return dots(apart, apart) * (weight / 2)
        return dots(apart * weight, apart) / 2

    def _reading(self) -> Reading:
        table = self.table
        total, most = table.sum(axis=1).tolist(), table.max(axis=1).tolist()
        excess = table[Column.VALUE] + table[Column.CONJUGATE] - table[Column.PAIRING]
        force = np.sqrt(table[Column.FORCE])
        objective = total[Column.VALUE] + total[Column.PULL] + self.constant
        pairings = float(force.dot(np.sqrt(table[Column.LENGTH])))
        values, conjugates = np.abs(table[: Column.PAIRING]).sum(axis=1).tolist()
        magnitude = conjugates + pairings + total[Column.PULL] + total[Column.SPREAD]
        if not isfinite(self.first_value):
            self.first_length, self.first_value = most[Column.START], magnitude + values

        # At an infeasible mean a set's term is negative, and must not cancel another's. A level
        # set's term sees only its cuts, so its violation is priced too.
        uncertainty = float(np.abs(excess).sum()) + total[Column.SPREAD]
        uncertainty += float((force * table[Column.IS_LEVEL_SET]).dot(table[Column.VIOLATION]))
        value_scale = max(
            abs(objective),
            1e-3 * min(1.0, max(magnitude + values, self.first_value)),
            1e-18 * float(table[Column.WEIGHT].dot(table[Column.LENGTH])),
            1e-300,
        )
        length_scale = max(most[Column.SIZE], min(1.0, self.first_length), 1e-300)
        # A constant in the objective must not excuse a gap that is large beside all that varies.
        variation = pairings + total[Column.PULL] + length_scale * float(force.sum())
        variation += total[Column.WEIGHT] * length_scale * length_scale
        errors = (
            uncertainty / value_scale,
            (uncertainty - 16 * EPS * (magnitude + values)) / (100 * variation + 1e-300),
            most[Column.VIOLATION] / length_scale,
            most[Column.DISAGREEMENT] / length_scale,
        )
        bound = total[Column.PULL] - total[Column.SPREAD] + self.constant
        return Reading(
            objective=objective,
            dual_bound=bound + (total[Column.PAIRING] - total[Column.CONJUGATE]),
            gap=float(excess.sum()) + total[Column.SPREAD],
            violation=most[Column.VIOLATION],
            disagreement=most[Column.DISAGREEMENT],
            accuracy=max(errors) if isfinite(sum(errors) + objective) else inf,
            distance=total[Column.DISTANCE],
            dual_gap=total[Column.DUAL_GAP],
            noise=4 * EPS * (magnitude + abs(self.constant)),
            slack=total[Column.SLACK],
            length_scale=length_scale,
            seconds=most[Column.SECONDS],
            oracle_calls=total[Column.CALLS],
            messages=total[Column.MESSAGES],
            bytes=total[Column.BYTES],
            failed=total[Column.FAILED] > 0,
            stop=total[Column.STOP] > 0,
            save=total[Column.SAVE] > 0,
        )
