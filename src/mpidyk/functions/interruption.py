"""How long work learns that the run is to end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from time import perf_counter

GRACE = 0.5
"""Seconds that work may go on after the run is due to end. A cycle that finishes within them is
whole, and so a resumed run has the bits of an unbroken one."""

_question: ContextVar[Callable[[], bool]] = ContextVar("question", default=lambda: False)


def interrupted() -> bool:
    """Whether to return what is at hand now. It differs from rank to rank."""
    return _question.get()()


@contextmanager
def watching(is_due: Callable[[], bool]) -> Iterator[None]:
    since = inf

    def question() -> bool:
        nonlocal since
        if since == inf and is_due():
            since = perf_counter()
        return perf_counter() - since > GRACE

    token = _question.set(question)
    try:
        yield
    finally:
        _question.reset(token)
