"""From a proof of infeasibility to one that needs few constraints."""

import numpy as np

from mpidyk.arrays import Array
from mpidyk.functions.forms import Response
from mpidyk.solver.joint import shares
from mpidyk.solver.methods.method import Proof
from mpidyk.solver.setting import Setting
from mpidyk.solver.verdict.rays import Contradiction


def proof_from(
    setting: Setting, found: Contradiction, x: Array, lengths: Array, sets: list[Response] | None
) -> Proof:
    """Collective."""
    model = setting.model
    length = model.sums(model.tree.dot(found.normal, found.normal))[0] ** 0.5
    parts = shares.node_forces(model, found.y, found.forces)
    parts = {node: (z, y) for node, (z, y) in parts.items() if z.any() or y.any()}
    normal = model.fold.flat(model.widen(found.normal))
    return Proof(-found.offset / length if length else np.inf, found.offset, normal, parts)
