"""The decorators that compile our hot loops with numba."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba

try:
    from risdfrc.kernels.numba_private import NO_REFERENCE_COUNTS, Kernel
except ImportError:
    Kernel = None  # type: ignore[assignment, misc]

Function = TypeVar("Function", bound=Callable[..., Any])

# The fast-math flags are enough to vectorise sums, while NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


def _compile(function: Function, counts_references: bool) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        return Kernel(function, _OPTIONS if counts_references else _OPTIONS | NO_REFERENCE_COUNTS)
    except (TypeError, AttributeError, NameError):
        # numba's own cache is no way out: it would keep code inlined from an edited file.
        warnings.warn(f"risdfrc does not know numba {numba.__version__}, so each process compiles anew", stacklevel=1)
        return numba.njit(**_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function, counts_references=True)


def inner_kernel(function: Function) -> Function:
    """Compile a function that neither allocates nor returns arrays.

    It skips reference counting, which costs more than the small loops do.
    """
    return _compile(function, counts_references=False)


def only_overload(function: Function) -> Function:
    """Return a kernel's compiled code, for a caller whose argument types never vary.

    Telling the types of several named tuples takes numba a tenth of an environment's step.
    """
    return getattr(function, "only_overload", function)
