"""Between the joint model's multipliers and each node's own dual vector."""

import numpy as np

from mpidyk.arrays import Array
from mpidyk.functions.stepped import SteppedPiece
from mpidyk.solver.joint.model import Model
from mpidyk.solver.shard import FORCES, STEPPER
from mpidyk.solver.verdict.optimality import Candidate


def node_forces(model: Model, y: Array, pulls: list[Array]) -> dict[int, tuple[Array, Array]]:
    """For each node: its force from rows, bounds, kinks and its piece's pull, and its rows'
    multipliers. Nodes that set the same bound share its force. Collective."""
    fold = model.fold
    fixed, lower, upper, kink = model.by_entry(y)
    found = {node.id: np.zeros(node.x.size) for node in model.shard.nodes}
    for k, force in enumerate((np.minimum(fixed, 0.0) - lower, np.maximum(fixed, 0.0) + upper)):
        if np.ndim(bound := fold.entries[k]):
            sets = {n: 1.0 * (own[k] == bound[fold.places[n]]) for n, own in fold.own.items()}
            force = force / np.maximum(fold.joined(sets), 1.0)
            for node, share in sets.items():
                found[node] += share * force[fold.places[node]]
    if fold.has_kinks:
        kink = kink / np.maximum(fold.entries.kink, 1e-300)
        for node, own in fold.own.items():
            found[node] += own.kink * kink[fold.places[node]]
    for placed, pull in zip(model.pieces, pulls, strict=True):
        found[placed.node.id] += pull
    own_rows = {node: y[rows] for node, rows in model.rows_of.items()}
    for node, multipliers in own_rows.items():
        found[node] += model.forms[node].rows.transpose @ multipliers  # type: ignore[union-attr]
    return {node: (z, own_rows.get(node, np.empty(0))) for node, z in found.items()}


def hand_out(model: Model, point: Candidate) -> None:
    """Leave the point with the shard's nodes, for a result or for another method. Collective."""
    pairs = list(zip(model.pieces, point.responses, strict=True))
    forces = node_forces(model, point.y, [p.piece.pull(response.force) for p, response in pairs])
    model.shard.x[:] = model.fold.flat(model.widen(point.x))
    for node in model.shard.nodes:
        node.z[:], y = forces[node.id]
        node.keep(FORCES, y)
        if own := model.fold.own.get(node.id):
            node.z += own.linear + own.diagonal * node.x
        if (hessian := model.forms[node.id].hessian) is not None:
            node.z += hessian @ node.x
    for (node, piece, _), response in pairs:
        if isinstance(piece, SteppedPiece):
            node.keep(STEPPER, piece.stepper.memory(), piece.stepper.multiplier())
        elif response.force.size != node.x.size and not piece.is_smooth:
            node.keep(FORCES, response.force)


def take_up(model: Model) -> tuple[Array, Array, list[Array]]:
    """x, the rows' multipliers and the pieces' forces, from the shard's nodes. Collective."""
    shard, fold, y = model.shard, model.fold, np.zeros(model.b.size)
    x, entries = model.narrow(fold.common(shard.x)), {}
    for node in shard.nodes:
        rest, form = node.z, model.forms[node.id]
        if form.rows and (rows := model.rows_of.get(node.id)):
            kept = node.kept(FORCES, form.rows.b.size)
            y[rows] = kept if kept.size else form.rows.explain(node.x, node.z)
            rest = rest - form.rows.transpose @ y[rows]
        own = fold.own.get(node.id)
        if own and not (
            form.piece or np.any(own.linear) or np.any(own.diagonal) or form.hessian is not None
        ):
            entries[node.id] = rest
    y[model.own_count :] = model.entry_forces(model.narrow(fold.joined(entries)), x)
    forces = []
    for node, piece, columns in model.pieces:
        size = piece.image(x[columns]).size
        kept = node.z.copy() if size == node.x.size else node.kept(FORCES, size)
        forces.append(kept if kept.size else np.zeros(size))
        if isinstance(piece, SteppedPiece):
            piece.start = node.kept(STEPPER)
    return x, model.clip(y), forces
