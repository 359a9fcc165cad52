"""The one way to compile a loop with numba."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.registry import cpu_target
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(signature: str, **options: Any) -> Callable[[Function], Function]:
    """Compile for this one signature, on import. Kernels may call those defined before them.

    numba numbers the variants of a function in its cache without a lock, so ranks that save
    different ones at once leave the index pointing at the wrong code. Here each variant has a name,
    and so an index, of its own: ranks that write one file write the same code to it.
    """

    def decorate(function: Function) -> Function:
        function.__qualname__ += "_" + _variant(function, signature, options)
        jit: Any = numba.njit
        try:
            return jit(signature, nogil=True, cache=True, **options)(function)
        except Exception:
            # No folder to write to, a full disk or a damaged file. Any other fault comes again.
            return jit(signature, nogil=True, **options)(function)

    return decorate


def _variant(function: Callable[..., Any], signature: str, options: dict[str, Any]) -> str:
    """A digest of all that decides the machine code."""
    source = Path(inspect.getfile(function))
    used = (function.__globals__.get(name) for name in function.__code__.co_names)
    facts = (
        cpu_target.target_context.codegen().magic_tuple(),
        numba.__version__,
        signature,
        sorted((key, sorted(v) if isinstance(v, set) else v) for key, v in options.items()),
        [other.py_func.__qualname__ for other in used if other is not None and is_jitted(other)],
        source.read_bytes() if source.is_file() else None,
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
