"""A `[[node]]` table: checked on every rank, and loaded only where its nodes live."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

from mpidyk.arrays import MAX_NODES
from mpidyk.config.catalogue import KINDS
from mpidyk.config.digests import fingerprint
from mpidyk.config.inputs import Input, Shape, Weights
from mpidyk.config.keys import Key, Place, Table, choice, finite, integer, mapping, positive, text
from mpidyk.config.parts import Part
from mpidyk.config.samples import Data
from mpidyk.config.user_code import form_of
from mpidyk.config.variables import variables
from mpidyk.functions.treatment import USES, Term
from mpidyk.solver.problem import NodeData


def _split(value: Any, place: Place) -> int | str:
    if isinstance(value, str) and value.casefold() == "ranks":
        return "ranks"
    return integer(1, MAX_NODES, ', or "ranks"')(value, place)


SPLIT = Key(_split, 1)
NODE_KEYS = {
    "kind": Key(choice(KINDS), required=True),
    "name": Key(text),
    "variables": Key(variables),
    "split": SPLIT,
    "use": Key(choice(USES)),
    "scale": Key(positive, 1.0),
    "level": Key(finite, 0.0),
    "target": Key(Input, 0.0),
    "weight": Key(Weights, 1.0),
}


def split_count(table: Table, ranks: int) -> int:
    return ranks if table["split"] == "ranks" else table["split"]


class NodeTable:
    def __init__(self, value: Any, place: Place, ranks: int) -> None:
        if mapping(value, place).get("kind") is None:
            raise place.fault('`kind` is missing; add it, as in kind = "box"')
        name = NODE_KEYS["kind"].check(value["kind"], place.at("kind"))
        self.kind, self.table = KINDS[name], Table(value, place, _keys_of(name))
        self.kind.check(self.table)
        self.form = form_of(self.table) if name == "python" else None
        self.use = self._use()
        if not self.kind.splits:
            self.table.refuse("split", because=f"{name} has no rows to deal out")
        self.count = split_count(self.table, ranks)
        if self.use == "level_set" and self.table["split"] != 1:
            self.table.refuse("split", because="the level set of a sum is not that of its parts")
        self._loads = 0

    @property
    def is_set(self) -> bool:
        return self.kind.is_set or self.form == "project"

    @property
    def takes_weights(self) -> bool:
        """Whether its step stays as cheap when the coordinates' weights differ."""
        return self.kind.takes_weights or self.use != "prox" or self.form == "model"

    @property
    def label(self) -> str:
        """What its nodes are called if nothing names them."""
        return self.table[self.form].name if self.form else self.table["kind"]

    def _use(self) -> str:
        table = self.table
        uses: tuple[str, ...]
        if self.form == "oracle":
            uses, what = USES[1:], "an oracle has no prox"
        elif self.is_set or self.form:
            uses, what = USES[:1], "this node gives no subgradients"
        else:
            uses, what = USES, ""
        use = table["use"] or uses[0]
        if use not in uses:
            raise table.fault("use", f"{what}; write " + " or ".join(f'"{u}"' for u in uses))
        if use != "level_set":
            table.refuse("level", because='applies only with use = "level_set"')
        if self.is_set:
            table.refuse("scale", because="a set cannot be scaled")
        return use

    def tables(self) -> list[Table]:
        """This table and those inside it."""
        return [self.table, *self.table.given.get("pieces", ())]

    def load(self, shape: Shape, may_shrink: bool, number: int) -> NodeData:
        """Build one of its nodes, for an x of this shape."""
        table = self.table
        with table.place.blamed():
            held = table["variables"].indices(math.prod(shape)) if "variables" in table else None
            part = Part(table, shape if held is None else held.shape, number, self.count)
            part.may_shrink = may_shrink and self.count > 1
            function = self.kind.build(part)
            if function.is_set:
                table.refuse("scale", because="a set cannot be scaled")
            term = Term(function, self.use, part["scale"], part["level"])
            # The parts share the table's quadratic, so that splitting leaves the problem as it is.
            target, weight = part.entries("target"), part.entries("weight") / self.count
        self._loads += 1
        if self._loads % self.count == 0:
            self.release()
        indices = part.variables if held is None else held.ravel()
        described = {"kind": table["kind"], "use": self.use, "shape": part.shape}
        return NodeData(term, fingerprint(part.values | described), indices, target, weight)

    def release(self) -> None:
        for item in self._inputs():
            item.release()

    def _inputs(self) -> Iterator[Input | Data]:
        for table in self.tables():
            yield from (item for item in table.given.values() if isinstance(item, Input | Data))


@cache
def _keys_of(kind: str) -> dict[str, Key]:
    return NODE_KEYS | dict(KINDS[kind].keys)
