"""Proofs from the joint model that a problem is infeasible or unbounded.

The multipliers of an infeasible problem run off along a combination of its constraints that no
point can meet, and the x of an unbounded one along a direction of endless descent. Any guess at
either is tested on the data alone, so a wrong guess proves nothing.
"""

from typing import NamedTuple

import numpy as np

from mpidyk.arrays import EPS, Array, largest
from mpidyk.functions.forms import Response
from mpidyk.functions.pieces import PARALLEL
from mpidyk.functions.rows.rows import MATTERS
from mpidyk.solver.joint.model import Model

BEYOND_SIZE = 1e6
"""A proof must rule out all points up to this many times each variable's size away."""
BEYOND_MISS = 1e8
"""And up to this many times the distance by which the constraints miss each other, or else they
may be the sides of a thin wedge."""
_NEGLIGIBLE = (1e-11, 1e-7, 1e-3)
"""Entries of a direction below these shares of the largest are tried as zeros."""


class Contradiction(NamedTuple):
    """Multipliers of the rows, and normals of the sets among the pieces, that add up to the
    halfspace normal.x <= offset."""

    y: Array
    forces: list[Array]
    normal: Array
    offset: float


def contradiction(
    model: Model, x: Array, lengths: Array, y: Array, responses: list[Response] | None
) -> Contradiction | None:
    """Collective. With `responses`, the forces of the pieces that are sets take part."""
    y = np.maximum(y, model.low) * model.is_hard
    normal, forces, reach = model.stack.pull(y), [], np.full(model.size, np.inf)
    offset, energy = (
        float(y.dot(model.b)),
        np.abs(y) * (model.stack.absolute.dot(lengths) + np.abs(model.stack.dot(x) - model.b)),
    )
    blur, strongest = EPS * float(np.abs(y).dot(np.abs(model.b))), largest(energy)
    shares = []
    for k, (node, piece, columns) in enumerate(model.pieces):
        counts = responses is not None and piece.is_set
        forces.append(responses[k].force if responses and counts else np.zeros(piece.size))
        shares.append(float(np.abs(forces[-1]).dot(lengths[columns])))
        if responses and counts:
            normal[columns] += forces[-1]
            support = model.ask(node, np.inf, piece.conjugate, responses[k])
            size = float(np.linalg.norm(forces[-1]) * np.linalg.norm(responses[k].point))
            offset, blur = offset + support, blur + EPS * abs(support) + piece.precision * size
        reach[columns] = np.minimum(reach[columns], piece.extent + np.abs(x[columns]))
    strongest = model.maxima(max([strongest, *shares]))[0]
    gross = model.stack.absolute.pull(np.abs(y) * (energy > MATTERS * strongest))
    for (_, _, columns), force, share in zip(model.pieces, forces, shares, strict=True):
        gross[columns] += np.linalg.norm(force) * (share > MATTERS * strongest)
    normal, gross = model.total(normal), model.total(gross)
    reach = model.tree.total(reach, np.minimum)

    # What is left of the normal may push against a bound, which then takes it up exactly.
    lower, upper = (np.broadcast_to(bound, model.size) for bound in model.entries[:2])
    bound = np.where(normal > 0, lower, upper)
    is_held = np.isfinite(bound) & (np.abs(bound - x) <= BEYOND_SIZE * lengths)
    held, normal = normal * is_held, normal * ~is_held
    dot = model.tree.dot
    offset -= dot(held, np.where(is_held, bound, 0.0))
    blur += EPS * dot(gross, np.abs(x))
    offset, blur, along = model.sums(offset, blur, dot(normal, x))
    margin = along - offset - 64 * blur
    if not (margin > 0 and offset < 0):
        return None
    far = np.maximum(
        BEYOND_SIZE * lengths, BEYOND_MISS * margin / np.where(gross > 0, gross, np.inf)
    )
    if not model.sums(dot(np.abs(normal), np.minimum(far, reach)))[0] < margin:
        return None
    y[model.own_count :] += model.entry_forces(-held, 0 * held)
    return Contradiction(y, forces, normal, offset)


def descent(model: Model, x: Array, move: Array, metric: Array) -> Array | None:
    """A direction of endless descent that is like this move of x, if there is one. Collective."""
    sizes = np.abs(move) * np.sqrt(metric) * (model.diagonal == 0)
    longest = model.maxima(largest(sizes))[0]
    for share in _NEGLIGIBLE if 0 < longest < np.inf else ():
        direction = move * (sizes > share * longest)
        if _falls_for_ever(model, x, direction):
            return direction / model.maxima(largest(direction))[0]
    return None


def _falls_for_ever(model: Model, x: Array, direction: Array) -> bool:
    change, gross = model.stack.dot(direction), model.stack.absolute.dot(np.abs(direction))
    slopes = np.where(change > 0, model.high, model.low) * change
    slopes[np.abs(change) <= PARALLEL * gross] = 0.0
    linear = np.broadcast_to(model.entries.linear, model.size)
    slope = float(slopes.sum()) + model.tree.dot(linear, direction)
    size = model.tree.dot(np.abs(linear), np.abs(direction))
    for hessian, columns in model.hessians:
        own = direction[columns]
        if own.dot(hessian.dot(own)) > 16 * EPS * np.abs(own).dot(
            abs(hessian.values) @ np.abs(own)
        ):
            slope = np.inf
    if model.sums(slope)[0] == np.inf:
        return False
    for node, piece, columns in model.pieces:
        own = model.ask(node, np.inf, piece.recession, direction[columns], x[columns])
        slope, size = slope + own, size + abs(own)
    slope, size = model.sums(slope, size)
    return slope < -1e3 * PARALLEL * size
