"""Who else holds a node's variables, found without any rank seeing them all.

Each variable is assigned a rank, to which its holders report. Variables with the same holders form
a group, known by the sum of a random 64-bit code for each holder.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mpidyk.arrays import Indices
from mpidyk.network.comm import Comm
from mpidyk.network.parts import Part, part_of


@dataclass(eq=False)
class Group:
    """Variables that have the same holders."""

    first: int
    """The least of them."""
    size: int
    holders: tuple[int, ...]
    parts: dict[int, Part] = field(default_factory=dict)
    """For the holders on this rank: where the variables lie, in increasing order."""


def find_groups(comm: Comm, count: int, size: int, variables: Mapping[int, Indices]) -> list[Group]:
    """The groups that this rank's nodes have a part in, ordered by first variable.

    Their parts are places in the nodes' variables laid end to end.
    """
    span = -(-size // comm.size)
    flat = np.concatenate([held.astype(np.int32) for held in variables.values()])
    nodes = np.repeat(np.array(list(variables), np.int32), [v.size for v in variables.values()])
    order = np.argsort(flat, kind="stable")
    cuts = np.searchsorted(flat, np.arange(1, comm.size) * span, sorter=order)
    reports = comm.alltoall([(flat[chosen], nodes[chosen]) for chosen in np.split(order, cuts)])
    replies = comm.alltoall(_answer(reports, count, comm.rank * span, span))
    del reports
    holders = {code: members for _, known in replies for code, members in known.items()}
    codes = np.concatenate([found for found, _ in replies])
    del replies

    regroup = np.lexsort((codes, nodes[order]))  # stable: variables stay in increasing order
    order, codes = order[regroup], codes[regroup]
    nodes = nodes[order]
    starts = np.flatnonzero(np.append(True, (codes[1:] != codes[:-1]) | (nodes[1:] != nodes[:-1])))
    groups: dict[int, Group] = {}
    for start, places in zip(starts.tolist(), np.split(order, starts[1:]), strict=True):
        code = int(codes[start])
        if code not in groups:
            groups[code] = Group(int(flat[places[0]]), places.size, holders[code])
        groups[code].parts[int(nodes[start])] = part_of(places.copy())
    return sorted(groups.values(), key=lambda group: group.first)


def _answer(
    reports: list[tuple[Indices, Indices]], count: int, first: int, span: int
) -> list[tuple[np.ndarray, dict[int, tuple[int, ...]]]]:
    """For each rank: the code of each variable that it reported, and each code's holders."""
    node_codes = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    sums = np.zeros(span, np.uint64)
    for held, nodes in reports:
        np.add.at(sums, held - first, node_codes[nodes])
    examples = np.zeros(span, bool)
    examples[np.unique(sums, return_index=True)[1]] = True
    holders: dict[int, list[int]] = {}
    for held, nodes in reports:
        chosen = examples[held - first]
        codes = sums[held[chosen] - first].tolist()
        for code, node in zip(codes, nodes[chosen].tolist(), strict=True):
            holders.setdefault(code, []).append(node)
    answers = []
    for held, _ in reports:
        found = sums[held - first]
        known = set(found[np.diff(found, prepend=np.uint64(0)) != 0].tolist())
        answers.append((found, {code: tuple(sorted(holders[code])) for code in known}))
    return answers
