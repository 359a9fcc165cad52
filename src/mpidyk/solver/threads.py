"""BLAS threads, shared out among the ranks of a host."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from sys import modules
from typing import Any

_CHOSEN_BY_USER = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LONG = 50_000
"""On shorter vectors, threads cost more than they save."""


def thread_limit(cores: float, longest: int) -> AbstractContextManager[Any]:
    if any(os.getenv(name) for name in _CHOSEN_BY_USER):
        return nullcontext()
    threads = max(int(cores), 1) if longest >= _LONG else 1
    return _controller("scipy.linalg" in modules).limit(limits=threads, user_api="blas")


@lru_cache(maxsize=1)
def _controller(with_scipy: bool) -> Any:
    """Finding the libraries takes milliseconds; SciPy brings a BLAS of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
