"""The objective and its nodes, from `[problem]` and `[[node]]`, or from `[planted]`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpidyk.arrays import MAX_NODES, Array
from mpidyk.config.inputs import Factors, Input, Shape, shape
from mpidyk.config.keys import Key, Place, Table, is_list
from mpidyk.config.nodes import SPLIT, NodeTable, split_count
from mpidyk.config.planted import read_planted
from mpidyk.config.programs import SplitProgram, open_program, program_source
from mpidyk.config.sizes import check_memory, find_shape
from mpidyk.network.schedules import Schedule
from mpidyk.solver.problem import Field, NodeData, NodeSpec, Problem

PROBLEM_KEYS = {
    "shape": Key(shape),
    "target": Key(Input, 0.0),
    "weight": Key(Factors, 1.0),
    "solution": Key(Input),
    "file": Key(program_source),
    "split": SPLIT,
}


@dataclass(frozen=True)
class Draft:
    """A problem that still lacks its graph and schedule."""

    problem: Problem
    numbers: dict[str, int] = field(default_factory=dict)
    """The nodes that the config names."""
    tables: Sequence[NodeTable] = ()


def planted_draft(table: Table, ranks: int) -> Draft:
    planted = read_planted(table)
    check_memory((planted.dimension,), len(planted.forms), ranks, table.place.at("dimension"))
    names = [f"{form}-{k}" for k, form in enumerate(planted.forms)]
    nodes = [
        NodeSpec(name, planted.kind(k), planted.use(k), partial(planted.load, k), name)
        for k, name in enumerate(names)
    ]
    problem = Problem(
        shape=(planted.dimension,),
        nodes=nodes,
        target=None,
        weight=None,
        solution=lambda indices: 1.0,
        schedule=Schedule(),
    )
    return Draft(problem)


def stated_draft(table: Table, nodes: Any, place: Place, ranks: int, free_graph: bool) -> Draft:
    """`free_graph` says that the solver will choose the edges."""
    tables = _node_tables(nodes, place, ranks, needed="file" not in table)
    own_targets = _has_own_targets(table, tables)
    named_variables = any("variables" in node.table for node in tables)
    # Variables that some nodes lack get unequal weights, and a graph that suits them.
    may_shrink = free_graph and not (own_targets or named_variables)
    may_shrink = may_shrink and all(node.takes_weights for node in tables)
    if "file" in table:
        problem = _program(table, ranks, may_shrink)
    else:
        table.refuse("split", because="applies only with `file`; a node has its own `split`")
        size = find_shape(table, tables)
        target, weight = (
            None if own_targets else _field(table, key, size) for key in ("target", "weight")
        )
        problem = Problem(shape=size, nodes=[], target=target, weight=weight, schedule=Schedule())
    whole = sum(node.count for node in tables if _holds_all(node, may_shrink))
    check_memory(problem.shape, whole, ranks, table.place.at("shape"))
    specs, numbers = _specs(problem, tables, may_shrink)
    solution = _field(table, "solution", problem.shape) if "solution" in table else None
    problem = replace(problem, nodes=specs, solution=solution, variables_given=named_variables)
    return Draft(problem, numbers, tables)


def _node_tables(nodes: Any, place: Place, ranks: int, needed: bool) -> list[NodeTable]:
    if nodes is not None and not is_list(nodes):
        raise place.expected("a list of tables, each begun by [[node]] in double brackets", nodes)
    if needed and (nodes is None or len(nodes) == 0):
        raise place.fault("there are no nodes; add a [[node]] table, problem.file or [planted]")
    if nodes is None:
        return []
    _check_count(len(nodes), place)
    return [NodeTable(node, place.at(k), ranks) for k, node in enumerate(nodes)]


def _check_count(count: int, place: Place) -> None:
    if count > MAX_NODES:
        raise place.fault(f"{count:,} nodes are past the limit of {MAX_NODES:,}; use fewer")


def _has_own_targets(problem: Table, nodes: Sequence[NodeTable]) -> bool:
    """Whether the config is in the paper's form."""
    tables = [node.table for node in nodes]
    first = next((table for table in tables if "target" in table), None)
    if first is None:
        for table in tables:
            table.refuse("weight", because="applies only where every node has its own `target`")
        return False
    mixed = f"cannot be mixed with the nodes' own targets, such as {first.place.key}.target"
    problem.refuse("target", "weight", "file", because=mixed)
    for table in tables:
        if "target" not in table:
            raise table.place.fault(
                f"has no `target`, but {first.place.key} has one; give every node its own, or "
                "give one in [problem] alone"
            )
    return True


def _holds_all(node: NodeTable, may_shrink: bool) -> bool:
    shrinks = may_shrink and node.table["kind"] == "polyhedron" and node.count > 1
    return not shrinks and "variables" not in node.table


def _field(table: Table, key: str, shape: Shape) -> Field:
    value = table[key]
    return partial(value.entries, shape) if key in table else lambda indices: value


def _array_field(values: Array) -> Field:
    if values.min() == values.max():
        return lambda indices: float(values[0])
    return lambda indices: values.copy() if indices is None else values[indices]


def _program(table: Table, ranks: int, may_shrink: bool) -> Problem:
    table.refuse("target", "weight", because="`file` gives the whole objective")
    source, count = table["file"], split_count(table, ranks)
    place = table.place.at("file") if isinstance(source, Path) else Place(None)
    opened = cache(partial(open_program, source, count))
    with place.blamed():
        split = opened()
    program = split.program
    if "shape" in table and math.prod(table["shape"]) != split.size:
        table.refuse("shape", because=f"the file has {split.size} variables")

    def spec(name: str, kind: str, load: Callable[[SplitProgram], NodeData]) -> NodeSpec:
        def load_blamed() -> NodeData:
            with place.blamed():
                return load(opened())

        return NodeSpec(name, kind, "prox", load_blamed, table=name.partition("-")[0])

    nodes = [
        spec(
            f"rows-{k}",
            "polyhedron",
            partial(SplitProgram.load_rows, may_shrink=may_shrink, number=k),
        )
        for k in range(count)
    ]
    if split.in_rest.size:
        nodes.append(spec("hessian", "quadratic", lambda split: split.load_rest(may_shrink)))
    _check_count(len(nodes), table.place.at("split"))
    shape, names, row_names = table["shape"] or (split.size,), program.names, program.row_names
    return Problem(
        shape=shape,
        nodes=nodes,
        target=_array_field(split.target),
        weight=_array_field(split.weight),
        constant=split.constant,
        sense=program.sense,
        release=opened.cache_clear,
        names=lambda: (names,) if names and len(shape) == 1 else (),
        row_names={"rows": lambda: row_names, "bounds": lambda: names},
        schedule=Schedule(),
    )


def _specs(
    problem: Problem, tables: Sequence[NodeTable], may_shrink: bool
) -> tuple[list[NodeSpec], dict[str, int]]:
    """The problem's nodes and then those of the tables, and the numbers of the named ones."""
    specs, numbers = list(problem.nodes), dict[str, int]()
    for node in tables:
        table = node.table
        _check_count(len(specs) + node.count, table.place)
        family = table["name"] or f"{node.label}-{len(specs)}"
        for k in range(node.count):
            name = f"{node.label}-{len(specs)}"
            if "name" in table:
                name = table["name"] if table["split"] == 1 else f"{table['name']}-{k}"
                if name in numbers:
                    raise table.fault("name", f"node {numbers[name]} has it too; change one")
                numbers[name] = len(specs)
            load = partial(node.load, problem.shape, may_shrink, k)
            specs.append(NodeSpec(name, table["kind"], node.use, load, family))
    return specs, numbers
