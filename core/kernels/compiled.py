"""The decorators that compile our hot loops with numba."""

from collections.abc import Callable
from functools import cache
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
    # The digest also names the files, because an index from another version may refer to types that are gone.
    files, digest = dispatcher._cache._cache_file, source_digest(function.__module__)
    files._source_stamp, files._index_path = digest, f"{files._index_path}.{digest}"
    files._data_name_pattern += f".{digest}"
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It skips reference counting, which costs more than the small loops do.
    """
    return _compile(function, _nrt=False)


def only_overload(function: Function) -> Function:
    """Return a kernel's compiled code, for a caller whose argument types never vary.

    Telling the types of several named tuples takes numba a tenth of an environment's step.
    """
    return _entry_point(function) if len(getattr(function, "overloads", ())) == 1 else function


@cache
def _entry_point(dispatcher: Any) -> Any:
    return dispatcher.get_overload(dispatcher.signatures[0])
