"""The names along an axis of an array, and how two lists of them are matched."""

import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mpidyk.arrays import Indices
from mpidyk.errors import ConfigError
from mpidyk.files.faults import listed

BY_POSITION = "to go by position, give a file `names = false`, or a frame as `.to_numpy()`"


class Names:
    """`items` is a list, a pandas index, or a function that reads a list when it is needed."""

    def __init__(self, items: Any, origin: str, *, ends_in_intercept: bool = False) -> None:
        self._items, self.origin = items, origin
        self.ends_in_intercept = ends_in_intercept
        """Whether the last name is ours, and the user may have another word for it."""

    @cached_property
    def items(self) -> Any:
        return self._items() if callable(self._items) else self._items

    @cached_property
    def texts(self) -> list[str]:
        items = self.items
        if getattr(items, "inferred_type", "") == "datetime64":
            items = items.astype(str)
        return [" ".join(map(str, i)) if isinstance(i, tuple) else str(i) for i in items]

    @cached_property
    def are_default(self) -> bool:
        """Whether they are 0, 1, 2, ..., which pandas puts where the user gave none."""
        if hasattr(self.items, "step"):
            return (self.items.start, self.items.step) == (0, 1)
        return all(str(item) == str(k) for k, item in enumerate(self.items))

    def at(self, places: Sequence[int] | Indices) -> "Names":
        return Names([self.texts[k] for k in places], self.origin)

    def are_among(self, other: "Names") -> bool:
        return set(map(folded, self.texts)) <= set(map(folded, other.texts))

    def are_apart_from(self, other: "Names") -> bool:
        return set(map(folded, self.texts)).isdisjoint(map(folded, other.texts))

    def order_like(self, wanted: "Names") -> Indices | None:
        """Where each wanted name stands among these; None if nothing is to be moved."""
        if self is wanted or (hasattr(self.items, "equals") and self.items.equals(wanted.items)):
            return None
        if self.are_default or wanted.are_default:
            self._check_not_shuffled(wanted)
            return None
        mine, theirs = self.texts, wanted.texts
        if set(mine) != set(theirs):
            mine, theirs = list(map(folded, mine)), list(map(folded, theirs))
        if mine == theirs:
            return None
        places = {name: k for k, name in enumerate(mine)}
        known = set(theirs)
        extra = [k for k, name in enumerate(mine) if name not in known]
        lacking = [k for k, name in enumerate(theirs) if name not in places]
        if wanted.ends_in_intercept and len(extra) == 1 and lacking == [len(theirs) - 1]:
            places[theirs[-1]] = extra[0]
        elif len(extra) == len(mine) and (_are_numbered(mine) or _are_numbered(theirs)):
            return None
        elif extra or lacking:
            raise self._mismatch(wanted, extra, lacking)
        for names, keys in ((self, mine), (wanted, theirs)):
            names._check_distinct(keys)
        return np.array([places[name] for name in theirs], dtype=np.int64)

    def _check_not_shuffled(self, other: "Names") -> None:
        """A frame that was made anew from shuffled rows looks just like one never shuffled."""
        default, own = (self, other) if self.are_default else (other, self)
        if not own.are_default and len(own.items) == len(default.items) and own.are_among(default):
            raise ConfigError(
                f"{default.origin} are numbered in order, and {own.origin} have the same numbers "
                f"shuffled ({listed(own.texts, 5)}); put both in one order, or {BY_POSITION}"
            )

    def _check_distinct(self, keys: list[str]) -> None:
        seen: set[str] = set()
        for name, key in zip(self.texts, keys, strict=True):
            if key in seen:
                raise ConfigError(
                    f"{name!r} repeats among {self.origin}, so they cannot be matched by name; "
                    f"put all inputs in one order, or {BY_POSITION}"
                )
            seen.add(key)

    def _mismatch(self, wanted: "Names", extra: list[int], lacking: list[int]) -> ConfigError:
        found = " and ".join(
            f"only {names.origin} have {listed(names.at(places).texts, 8)}"
            for names, places in ((self, extra), (wanted, lacking))
            if places
        )
        return ConfigError(f"the names differ: {found}; make them agree, or {BY_POSITION}")


AxisNames: TypeAlias = tuple[Names | None, ...]
"""For each axis; () if none has any."""


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _are_numbered(keys: list[str]) -> bool:
    """As R does it where the user gave no names."""
    return any(all(key == f"{v}{k}" for k, key in enumerate(keys, 1)) for v in ("", "v"))


def has_names(value: Any) -> bool:
    """Whether it is a data frame or a series."""
    return hasattr(value, "columns") or not callable(getattr(value, "index", len))


def names_of(value: Any, label: str) -> AxisNames:
    if not has_names(value):
        return ()
    if not hasattr(value, "columns"):
        return (Names(value.index, f"the entries of {label}"),)
    rows = Names(value.index, f"the rows of {label}") if hasattr(value, "index") else None
    return rows, Names(value.columns, f"the columns of {label}")


def find_name(name: str, candidates: Callable[[int], Sequence[str]], places: range) -> list[int]:
    """The places that bear a name: exactly, or else but for letter case and spacing."""
    for same in (str.strip, folded):
        if found := [k for k in places if same(name) in map(same, candidates(k))]:
            return found
    return []
