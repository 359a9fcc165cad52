"""A stiffness for each variable that is natural to the problem, whatever its units."""

import numpy as np

from mpidyk.arrays import Array
from mpidyk.solver.joint.model import Model

_ROUNDS = 4
"""Of balancing rows against columns. More change little, and each is two passes over the rows."""


def natural_metric(model: Model) -> Array:
    """The curvature, plus a typical force over a typical length. Collective.

    Those are geometric means, in the units in which rows and columns have like norms.
    """
    balance, widths = _balanced(model)
    unit, mine = np.sqrt(balance), model.tree.spoken
    reach = np.where(model.high < np.inf, model.high - model.low, 0.0)
    forces = model.stack.absolute.pull(reach) if reach.any() else np.zeros(model.size)
    lengths = [np.abs(model.b) / np.sqrt(widths)]
    for _, piece, columns in model.pieces:
        forces[columns] += piece.steepness
        lengths.append(np.array([piece.extent * unit[columns].mean() / piece.size**0.5]))
    forces = model.tree.total(forces) + np.abs(model.slope(np.zeros(model.size)))
    curvature = model.curvature
    logs = [
        _logs(v) for v in (mine(forces / unit), np.concatenate(lengths), mine(curvature / balance))
    ]
    sums = model.sums(*(float(v.sum()) for v in logs), *(v.size for v in logs))
    force, length, bend = (
        np.exp(s / n) if n else 0.0 for s, n in zip(sums, sums[3:], strict=False)
    )
    ratio = force / length if force and length else bend or force or 1 / (length or 1.0)
    return curvature + ratio * balance


def row_softness(model: Model, metric: Array) -> Array:
    """How far a unit force on each row would move it, were the metric all that held x."""
    softness = model.stack.squared.dot(1 / metric)
    return np.where(softness > 0, softness, 1.0)


def _balanced(model: Model) -> tuple[Array, Array]:
    """Sinkhorn's scaling of the squared entries of the nodes' rows, and of the curvature."""
    squared, own = model.stack.squared, np.arange(model.b.size) < model.own_count
    balance, widths = np.ones(model.size), np.ones(model.b.size)
    if not model.maxima(model.own_count)[0]:
        return balance, widths
    counts = None
    for _ in range(_ROUNDS):
        balance = model.tree.total(squared.pull(own / widths))
        if counts is None:
            pattern = model.stack.pattern
            counts = model.tree.total(pattern.pull(own * 1.0))
            row_counts = np.maximum(pattern.dot(np.ones(model.size)), 1.0)
        balance = np.where(balance > 0, balance / np.maximum(counts, 1.0), 1.0)
        widths = squared.dot(1 / balance) / row_counts
        widths[widths == 0] = 1.0
    return balance, widths


def _logs(values: Array) -> Array:
    return np.log(values[(values > 0) & (values < np.inf)])
