"""Sums over each variable's holders, by a sweep of edge steps to a root and back."""

from collections import defaultdict

import numpy as np

from mpidyk.arrays import Array, Indices
from mpidyk.network.graphs import Edge, Neighbours, spanning_forest
from mpidyk.network.layout import Layout
from mpidyk.network.parts import Part, joined, length, within
from mpidyk.network.routes import Link, Route, Traffic


class Sweep:
    """With `nodes` and `coordinates`, only those take part."""

    def __init__(
        self,
        layout: Layout,
        neighbours: Neighbours,
        nodes: set[int] | None = None,
        coordinates: Indices | None = None,
    ) -> None:
        levels: dict[int, dict[Edge, tuple[list[Part], list[Part]]]] = defaultdict(dict)
        for group in layout.groups:
            holders = group.holders if nodes is None else sorted(nodes.intersection(group.holders))
            parts = {n: restricted(layout, n, p, coordinates) for n, p in group.parts.items()}
            if len(holders) < 2 or not length(next(iter(parts.values()))):
                continue
            for child, (parent, depth) in spanning_forest(holders, neighbours, parts).items():
                if depth and (child in parts or parent in parts):
                    ends = levels[depth].setdefault((child, parent), ([], []))
                    for node, found in zip((child, parent), ends, strict=True):
                        if node in parts:
                            found.append(parts[node])
        self._up, self._down = [], []
        for depth in sorted(levels):
            links = [
                Link(*edge, joined(below) if below else None, joined(above) if above else None)
                for edge, (below, above) in sorted(levels[depth].items())
            ]
            self._up.append(Route(layout, links))
            self._down.append(Route(layout, [link.reversed() for link in links]))
        self._up.reverse()

    def total(self, values: Array, traffic: Traffic | None = None) -> Array:
        """In place. Every holder ends with the same bits."""
        for route in self._up:
            route.add(values, traffic)
        for route in self._down:
            route.assign(values, traffic)
        return values


def restricted(layout: Layout, node: int, part: Part, coordinates: Indices | None) -> Part:
    if coordinates is None:
        return part
    return within(part, np.flatnonzero(np.isin(layout.variables_at(node, part), coordinates)))
