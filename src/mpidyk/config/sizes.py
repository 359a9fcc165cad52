"""The shape of x where the config leaves it out, and whether the problem can fit in memory."""

import math
from collections.abc import Iterator, Sequence

from mpidyk.config.inputs import Shape, shape
from mpidyk.config.keys import Place, Table
from mpidyk.config.nodes import NodeTable
from mpidyk.files.faults import physical_memory

_VECTORS_PER_NODE = 6
"""No method needs fewer."""


def find_shape(problem: Table, nodes: Sequence[NodeTable]) -> Shape:
    """Opens as few files as it can."""
    if "shape" in problem:
        return problem["shape"]
    whole = [node for node in nodes if "variables" not in node.table]
    found = next(filter(None, _suggestions(problem, whole)), None) or _widest_data(whole)
    if not found:
        raise problem.place.fault("nothing gives the size of x; add `shape`, as in shape = 10")
    return shape(found, problem.place.at("shape"))


def _suggestions(problem: Table, nodes: Sequence[NodeTable]) -> Iterator[Shape]:
    for key in ("target", "solution", "weight"):
        if key in problem:
            yield problem[key].own_shape()
    tables = [(node, table) for node in nodes for table in node.tables()]
    for node, table in tables:
        for key in ("target", "weight", *node.kind.like_x):
            if key in table:
                yield table[key].own_shape()
    for _, table in tables:
        if "factor" in table:
            yield table["factor"].own_shape()[:1]
        if "A" in table and (found := table["A"].source().shape):
            yield (found[-1] + table.given.get("intercept", 0),)


def _widest_data(nodes: Sequence[NodeTable]) -> Shape:
    """A table shows all its features, but a LIBSVM file only those up to its last nonzero one."""
    widest = 0
    for table in (node.table for node in nodes if "data" in node.table):
        samples = table["data"].samples(table["label_column"], None)
        if widest:
            table["data"].release()
        widest = max(widest, samples.features + table["intercept"])
        if "label_column" in table:
            break
    return (widest,) if widest else ()


def check_memory(shape: Shape, whole_nodes: int, ranks: int, place: Place) -> None:
    """`whole_nodes` is the number of nodes that are sure to hold all of x."""
    size, on_one_rank = math.prod(shape), math.ceil(whole_nodes / ranks)
    needed = 8 * size * max(1, _VECTORS_PER_NODE * on_one_rank)
    if needed > physical_memory():
        raise place.fault(
            f"{size:,} variables need at least {needed / 2**30:,.1f} GiB on one rank, and this "
            f"machine has {physical_memory() / 2**30:,.1f} GiB of memory; reduce the size, use "
            "more machines, or give the nodes `variables`"
        )
