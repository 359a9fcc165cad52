"""Places in a vector: a slice where they are consecutive, which costs no copy."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from mpidyk.arrays import Indices

Part: TypeAlias = slice | Indices


def part_of(places: Indices) -> Part:
    if places.size and places[-1] - places[0] == places.size - 1 and (np.diff(places) == 1).all():
        return slice(int(places[0]), int(places[-1]) + 1)
    return places


def places_of(part: Part) -> Indices:
    return np.arange(part.start, part.stop) if isinstance(part, slice) else part


def length(part: Part) -> int:
    return part.stop - part.start if isinstance(part, slice) else part.size


def joined(parts: Sequence[Part]) -> Part:
    return parts[0] if len(parts) == 1 else part_of(np.concatenate([places_of(p) for p in parts]))


def within(part: Part, choice: Part) -> Part:
    """Some of a part's places, chosen by position."""
    if not isinstance(part, slice):
        return part[choice]
    if isinstance(choice, slice):
        return slice(part.start + choice.start, part.start + choice.stop)
    return part.start + choice
