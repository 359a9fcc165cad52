"""Adapting operators in PyProximal's style, on copies: the user's objects stay as they are."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from mpidyk.arrays import Array

_BISECTION = {"xtol": 1e-24, "ftol": 0.0, "maxiter": 200}
"""Enough to reach rounding."""


def sharpened(item: Any) -> Any:
    """PyProximal's simplex, 1-norm ball and nuclear ball stop their bisection at five to eight
    digits. This is the same operator, with those run to the end."""
    if type(item) is list:
        return [sharpened(member) for member in item]
    if not type(item).__module__.startswith("pyproximal."):
        return item
    item = copy.copy(item)
    members = vars(item)
    members.update({name: sharpened(member) for name, member in members.items()})
    if "xtol" in members:
        members.update({name: value for name, value in _BISECTION.items() if name in members})
    return item


class Value:
    """The value of a function, in which a set counts 0.

    PyProximal's sets answer True or False, and its composite operators add that to their other
    parts' values as 1 or 0. So their parts are wrapped too.
    """

    def __init__(self, code: Callable[..., Any], outer: tuple[Any, ...] = ()) -> None:
        self.code, self.parts = code, list[Value]()
        self._is_set = False
        if not _is_operator(code) or any(code is other for other in outer):
            return
        wrapped: dict[str, Any] = {}
        for name, member in getattr(code, "__dict__", {}).items():
            is_list = isinstance(member, list | tuple)
            members = member if is_list else [member]
            if members and all(map(_is_operator, members)):
                parts = [Value(item, (*outer, code)) for item in members]
                wrapped[name] = parts if is_list else parts[0]
                self.parts += parts
        if wrapped:
            self.code = copy.copy(code)
            vars(self.code).update(wrapped)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        value = self.code(*arguments, **options)
        if isinstance(value, bool | np.bool_):
            self._is_set, value = True, 0.0
        return value

    def __getattr__(self, name: str) -> Any:
        """A composite may ask its parts for more than their values."""
        return getattr(vars(self).get("code"), name)

    @property
    def met_set(self) -> bool:
        """Whether it, or some part of it, has answered as a set."""
        return self._is_set or any(part.met_set for part in self.parts)

    def is_of_set(self, x: Array) -> bool:
        """Whether all its parts are sets, and it adds nothing to them."""
        value = self(x)
        if self._is_set or not self._has_only_sets():
            return self._is_set
        return bool(value == 0 and self(np.random.default_rng(0).normal(size=x.shape)) == 0)

    def _has_only_sets(self) -> bool:
        return self._is_set or (bool(self.parts) and all(p._has_only_sets() for p in self.parts))


def _is_operator(item: object) -> bool:
    return callable(item) and hasattr(item, "prox") and not isinstance(item, type)
