"""Multipliers and conflicts, by the tables of the config that made the nodes."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from mpidyk.arrays import Array, Indices
from mpidyk.solver.methods.method import Proof
from mpidyk.solver.problem import Share
from mpidyk.solver.shard import FORCES, Node

if TYPE_CHECKING:
    from mpidyk.solver.driver import Solver

_WITH_MULTIPLIERS = ("solved", "infeasible", "cycle_limit", "time_limit", "stalled", "interrupted")


def by_table(solver: "Solver") -> tuple[dict[str, Array], dict[str, Indices]]:
    """Collective. For an infeasible run the multipliers are those of the proof."""
    if solver.status not in _WITH_MULTIPLIERS or not solver.cycle:
        return {}, {}
    proof = solver.proof if isinstance(solver.proof, Proof) else None
    own = [(node.id, *_of_node(node, proof), solver.shares(node.id)) for node in solver.shard.nodes]
    own = [item for item in own if item[1] is not None or item[2]]
    runs: dict[str, list[Array]] = defaultdict(list)
    multipliers: dict[str, Array] = {}
    needed: dict[str, None] = {}
    found = sorted(
        (item for items in solver.comm.allgather(own) for item in items), key=lambda item: item[0]
    )
    for node, values, is_needed, shares in found:
        spec = solver.problem.nodes[node]
        if values is None:
            needed[spec.table or spec.name] = None
        elif shares:
            _add(multipliers, shares, values)
        else:
            runs[spec.table or spec.name].append(values)
    multipliers |= {table: np.concatenate(parts) for table, parts in runs.items()}
    if not proof:
        return multipliers, {}
    conflict = {
        table: np.flatnonzero(values) for table, values in multipliers.items() if values.any()
    }
    return multipliers, conflict | {table: np.empty(0, np.int64) for table in needed}


def _of_node(node: Node, proof: Proof | None) -> tuple[Array | None, bool]:
    """Its multipliers, if it is of a kind that has any, and whether the proof needs it."""
    z, y = node.z, node.kept(FORCES)
    if proof:
        z, y = proof.parts.get(node.id, (0 * node.z, np.empty(0)))
    is_needed = proof is not None and (node.id in proof.parts)
    if node.term.use == "level_set":
        return np.array([float(is_needed) if proof else node.multiplier]), is_needed
    return node.term.function.multipliers(z, y), is_needed


def _add(multipliers: dict[str, Array], shares: list[Share], values: Array) -> None:
    start = 0
    for table, places, length in shares:
        part = values[start : (start := start + places.size)]
        multipliers.setdefault(table, np.zeros(length))[places] += part
