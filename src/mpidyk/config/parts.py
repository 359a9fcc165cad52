"""One node of a `[[node]]` table, as the builder of its function sees it."""

import math
from typing import Any

import numpy as np

from mpidyk.arrays import Array, Indices, Matrix
from mpidyk.config.inputs import Shape
from mpidyk.config.keys import Table


class Part:
    """Reads the table's values, sized to the node and cut to its rows, and notes what it read."""

    def __init__(
        self, table: Table, shape: Shape, number: int = 0, count: int = 1, may_shrink: bool = False
    ) -> None:
        self.table, self.shape, self.size = table, shape, math.prod(shape)
        self.number, self.count = number, count
        self.may_shrink = may_shrink
        """Whether the builder may choose `variables`."""
        self.variables: Indices | None = None
        self.values: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        """A plain value, such as a number."""
        return self.note(key, self.table[key])

    def note(self, key: str, value: Any) -> Any:
        self.values[key] = value
        return value

    def entries(self, key: str) -> Array | float:
        """One value for each of the node's variables, or one for all."""
        given = self.table[key]
        return self.note(key, given.entries(self.shape) if key in self.table else given)

    def vector(self, key: str) -> Array:
        values = self.entries(key)
        return np.full(self.size, values) if isinstance(values, float) else values

    def span(self, key: str, rows: int) -> range:
        """This node's share of the rows of the table's `key`."""
        if self.count > rows:
            raise self.table.fault(
                "split", f"makes {self.count} nodes, but `{key}` has only {rows} rows; lower it"
            )
        return dealt(rows, self.number, self.count)

    def rows(self, key: str, width: int) -> tuple[Matrix, range, int]:
        """This node's rows of a matrix, which those are, and how many there are in all."""
        total = self.table[key].row_count(width)
        span = self.span(key, total)
        return self.note(key, self.table[key].rows(width, span)), span, total

    def by_row(self, key: str, span: range, total: int) -> Array:
        """This node's share of an array with one value for each row."""
        if key not in self.table:
            return np.full(len(span), self.table[key])
        chosen = None if len(span) == total else np.arange(span.start, span.stop)
        return self.note(key, self.table[key].vector((total,), chosen))


def dealt(items: int, number: int, count: int) -> range:
    """The consecutive items that part `number` of `count` gets; early parts get the odd ones."""
    each, odd = divmod(items, count)
    start = number * each + min(number, odd)
    return range(start, start + each + (number < odd))
