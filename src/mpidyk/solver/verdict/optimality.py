"""The certificate of a point and multipliers of the joint model, in one reduction.

Beside the duality gap, every row and variable is judged by its own size: a row by its violation
and by how well its multiplier fits, and a variable by how well the forces on it cancel.
"""

from math import inf, isfinite, nan
from typing import NamedTuple

import numpy as np

from mpidyk.arrays import EPS, Array, largest
from mpidyk.functions.forms import Response
from mpidyk.solver.joint.model import Model
from mpidyk.solver.verdict.reading import Flags, Reading
from mpidyk.solver.verdict.sizes import COUPLED, Sizes


class Candidate(NamedTuple):
    x: Array
    y: Array
    responses: list[Response]


class Evidence(NamedTuple):
    reading: Reading
    violations: Array
    """Of this rank's nodes."""
    lengths: Array
    gross: Array
    """The sum of the sizes of the forces on each variable."""
    excess: float
    """The largest relative violation."""
    misfit: float
    """The largest relative error of a row or piece, violations included."""


class _Tally:
    """One rank's terms."""

    def __init__(self, count: int) -> None:
        self.value = self.gap = self.doubt = self.magnitude = 0.0
        self.excess = self.error = self.miss = 0.0
        self.violations = np.zeros(count)


class Optimality:
    """Construction and `read` are collective."""

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model, self.tolerance, self.sizes = model, tolerance, Sizes.at(tolerance)
        is_open = model.give == 0
        self.hard_high, self.hard_low = is_open & (model.high == inf), is_open & (model.low == -inf)
        self.high = np.where(self.hard_high, 0.0, model.high)
        self.low = np.where(self.hard_low, 0.0, model.low)
        self.firmness = 1 / np.maximum(model.give, 1e-300)
        self.smooth = None if is_open.all() else np.where(is_open, 0.0, self.firmness)
        self.weightless = np.flatnonzero(model.weight == 0)
        self.flat = np.flatnonzero(model.diagonal == 0)
        self.give = 1 / np.where(model.diagonal > 0, model.diagonal, inf)
        self.widths = np.maximum(model.stack.absolute.dot(np.ones(model.size)), 1e-300)
        self.numbers = {node.id: k for k, node in enumerate(model.shard.nodes)}
        self.row_nodes = [self.numbers[node] for node in model.rows_of]
        self.row_starts = [rows.start for rows in model.rows_of.values()]
        self.sizes_of_hessians = [abs(hessian.values) for hessian, _ in model.hessians]
        size = max(largest(model.target), largest(model.b / self.widths))
        force = largest(model.slope(np.zeros(model.size)))
        self.size, self.force, bend, flat = model.maxima(
            size, force, largest(model.curvature), self.flat.size
        )
        self.force = max(self.force, bend * self.size)
        """Of the data. The first point adds its own."""
        self.is_bound, self.is_first, self.value = not flat, True, 0.0
        solution = model.shard.solution
        self.solution = None if solution is None else model.narrow(model.fold.common(solution))
        self.optimum = nan

    def read(self, point: Candidate, flags: Flags) -> Evidence:
        model, sizes, (x, y, responses) = self.model, self.sizes, point
        tally, dot = _Tally(len(self.numbers)), model.tree.dot
        lengths, magnitudes = sizes.lengths(x, model.target, self.size), np.abs(x)
        spans = model.stack.absolute.dot(lengths) + sizes.rounding * np.abs(model.b) + 1e-300
        net, gross = self._forces(point, magnitudes, spans, tally)
        forces = gross + model.curvature * lengths + sizes.floor(self.force)
        self._judge_rows(point, spans, forces, tally)
        self._judge_pieces(point, lengths, tally)

        unbalanced = np.abs(net)
        shares = unbalanced / forces
        unbalanced -= 16 * EPS * gross
        np.maximum(unbalanced, 0.0, out=unbalanced)
        tally.gap += dot(net, net * self.give) / 2
        tally.doubt += dot(unbalanced, unbalanced * self.give) / 2
        if self.flat.size:
            reach = (lengths * model.tree.speaks)[self.flat]
            tally.gap += float(np.abs(net[self.flat]).dot(reach))
            tally.doubt += float(unbalanced[self.flat].dot(reach))
        imbalance, error = largest(shares[self.weightless]), largest(shares)
        shares[self.weightless] = 0.0
        apart = x - (x if self.solution is None else self.solution)
        sums, maxima = model.comm.reduce(
            np.array(
                [
                    *(tally.value + model.constant, tally.gap, tally.doubt, tally.magnitude),
                    0.0 if self.solution is None else dot(apart, model.weight * apart) / 2,
                    *(model.shard.oracle_calls(), *model.shard.traffic.counts()),
                ]
            ),
            np.array(
                [
                    *(largest(tally.violations), max(tally.miss, largest(shares * lengths))),
                    *(imbalance, tally.excess, tally.error, error, largest(x), largest(gross)),
                    *(model.shard.failure is not None, *flags),
                ]
            ),
        )
        objective, gap, doubt, magnitude, distance, calls, messages, sent = sums.tolist()
        (
            violation,
            miss,
            imbalance,
            excess,
            misfit,
            error,
            size,
            force,
            failed,
            seconds,
            stop,
            save,
        ) = maxima.tolist()
        if self.is_first and isfinite(size + force + magnitude):
            self.size, self.force = max(self.size, size), max(self.force, force)
            self.is_first, self.value = False, max(magnitude, self.force * self.size)
        value_scale = max(abs(objective), 1e-3 * (min(1.0, max(magnitude, self.value)) or 1.0))
        value_scale = max(value_scale, sizes.rounding * magnitude / 16)
        errors = doubt / value_scale, excess, misfit, error
        reading = Reading(
            objective=objective,
            dual_bound=objective - gap,
            gap=gap,
            violation=violation,
            disagreement=miss,
            imbalance=imbalance,
            accuracy=max(errors) if isfinite(sum(errors) + objective) else inf,
            distance=distance,
            dual_gap=self._optimum(responses) - objective + gap,
            noise=16 * EPS * (magnitude + abs(objective) + abs(gap)),
            length_scale=max(size, min(self.size, 1.0), 1e-300),
            value_scale=value_scale,
            is_bound=self.is_bound,
            seconds=seconds,
            oracle_calls=calls,
            messages=messages,
            bytes=sent,
            failed=failed > 0,
            stop=stop > 0,
            save=save > 0,
        )
        self.parts = doubt / value_scale, excess, tally.error, largest(shares), imbalance
        return Evidence(reading, tally.violations, lengths, gross, excess, max(excess, misfit))

    def _forces(
        self, point: Candidate, magnitudes: Array, spans: Array, tally: _Tally
    ) -> tuple[Array, Array]:
        """The net force on each variable, and the sum of the sizes of its terms."""
        model, rounding, (x, y, responses) = self.model, self.sizes.rounding, point
        net = model.pull(y, responses)
        gross = model.stack.absolute.pull(np.abs(y))
        for (_, piece, columns), response in zip(model.pieces, responses, strict=True):
            gross[columns] += piece.gross(response)
            if piece.is_rough:
                gross[columns] += rounding * largest(response.force)
        slope = model.slope(x)
        if model.has_hessians:
            bent = model.hessian_dot(x, np.zeros(x.size))
            value = float(x.dot(bent)) / 2
            tally.value, tally.magnitude = tally.value + value, tally.magnitude + abs(value)
            for (_, columns), sizes in zip(model.hessians, self.sizes_of_hessians, strict=True):
                gross[columns] += rounding * (sizes @ magnitudes[columns])
            slope += model.tree.total(bent)
        values = self._entry_values(x)
        tally.value += sum(values)
        tally.magnitude += sum(map(abs, values))
        net, gross = model.tree.total(net), model.tree.total(gross)
        net += slope
        gross += np.abs(slope)
        return net, gross

    def _entry_values(self, x: Array) -> list[float]:
        model, dot, apart = self.model, self.model.tree.dot, x - self.model.target
        values = [dot(apart, model.weight * apart) / 2]
        if np.ndim(model.entries.linear):
            values.append(dot(x, model.entries.linear))
        if np.ndim(model.entries.diagonal):
            values.append(dot(x, model.entries.diagonal * x) / 2)
        return values

    def _row_values(self, x: Array) -> tuple[Array, Array, float]:
        """The rows' residuals, the multipliers that fit those, and their sum."""
        residuals = self.model.stack.dot(x)
        residuals -= self.model.b
        fitting = np.minimum(np.maximum(residuals * self.firmness, self.low), self.high)
        value = float(fitting.dot(residuals))
        if self.smooth is not None:
            value -= float(fitting.dot(self.model.give * fitting)) / 2
        return residuals, fitting, value

    def _judge_rows(self, point: Candidate, spans: Array, forces: Array, tally: _Tally) -> None:
        model, (x, y, _) = self.model, point
        if not y.size:
            return
        residuals, fitting, value = self._row_values(x)
        violations = np.maximum(residuals * self.hard_high, -residuals * self.hard_low)
        if self.row_starts:
            distances = violations[: model.own_count] / model.row_lengths
            tally.violations[self.row_nodes] = np.maximum.reduceat(distances, self.row_starts)
        if (crossed := largest(violations[model.own_count :])) > 0:
            tally.violations[0] = max(tally.violations[0], crossed)
        tally.excess = largest(violations / spans)
        misfit, offset = fitting - y, residuals
        if self.smooth is not None:
            offset = residuals - model.give * (fitting + y) / 2
        tally.value, tally.magnitude = tally.value + value, tally.magnitude + abs(value)
        tally.gap += float(misfit.dot(offset))
        misfit, offset = np.abs(misfit), np.abs(offset) / spans
        rounding = self.sizes.rounding * (self.tolerance or 1e-8) / 16
        tally.doubt += float(
            (misfit * spans).dot(np.maximum(offset - self._blur(x, spans, rounding), 0.0))
        )
        # A row with room to spare must exert no force, and one that does must have none. Where
        # both tend to 0 together, their product is all that the gap would see.
        misfit *= model.stack.absolute.dot(1 / forces)
        worse = np.sqrt(np.minimum(np.maximum(misfit, offset), 1.0))
        tally.error = largest(np.minimum(misfit, offset) * worse)

    def _blur(self, x: Array, spans: Array, rounding: float) -> Array:
        return rounding * np.abs(self.model.b) / spans + 16 * EPS

    def _judge_pieces(self, point: Candidate, lengths: Array, tally: _Tally) -> None:
        model = self.model
        for (node, piece, columns), response in zip(model.pieces, point.responses, strict=True):
            x, own = point.x[columns], lengths[columns]
            value, violation = model.ask(node, (nan, nan), piece.measure, x, response)
            conjugate = model.ask(node, nan, piece.conjugate, response)
            pairing = float(x.dot(piece.pull(response.force)))
            gap, magnitude = value + conjugate - pairing, abs(value) + abs(conjugate) + abs(pairing)
            tally.value, tally.gap = tally.value + value, tally.gap + gap
            tally.doubt, tally.magnitude = tally.doubt + abs(gap), tally.magnitude + magnitude
            if piece.is_smooth:
                continue
            miss, longest = piece.miss(x, response), float(own.max())
            if not piece.is_separable:
                own = np.maximum(own, COUPLED * longest + self.sizes.rounding * largest(x))
            tally.miss, tally.error = (
                max(tally.miss, largest(miss)),
                max(tally.error, largest(miss / own)),
            )
            number = self.numbers[node.id]
            tally.violations[number] = max(tally.violations[number], violation)
            allowed = min(longest, node.term.function.allowance / (self.tolerance or 1e-300))
            tally.excess = max(tally.excess, violation / allowed)

    def _optimum(self, responses: list[Response]) -> float:
        """The objective at a known solution."""
        model, x = self.model, self.solution
        if x is not None and not isfinite(self.optimum):
            value = sum(self._entry_values(x)) + self._row_values(x)[2] + model.constant
            value += float(x.dot(model.hessian_dot(x, np.zeros(x.size)))) / 2
            for (node, piece, columns), response in zip(model.pieces, responses, strict=True):
                if not piece.is_set:
                    value += model.ask(node, (nan, nan), piece.measure, x[columns], response)[0]
            self.optimum = model.sums(value)[0]
        return self.optimum

    def state(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("size", "force", "value", "is_first")}
