"""The decorators that compile our hot loops with numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from risdfrc.provenance import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **options: Any) -> Function:
    dispatcher: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy", **options)(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        return dispatcher  # Neither the install nor the user's cache folder is writable: compile in each process.
    # numba watches only the function's own file, and would keep code inlined from an edited one.
    dispatcher._cache._cache_file._source_stamp = source_digest(function.__module__)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It skips reference counting, which costs more than the small loops do.
    """
    return _compile(function, _nrt=False)
