"""Every reach into numba's private parts. They only buy speed: ``compiled`` does without them if they change."""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from typing import Any

import numba
from numba.core import types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from risdfrc.provenance import source_digest

NO_REFERENCE_COUNTS = {"_nrt": False}
# A process that holds the lock for longer than this is stuck, and the others compile for themselves.
_PATIENCE_S = 600
_HOOKS = {
    JITCodeLibrary: ("_optimize_final_module", "_finalize_final_module", "codegen"),
    CPUDispatcher: ("_numba_type_", "get_call_template", "compile", "add_overload"),
    FunctionCache: ("load_overload", "save_overload", "cache_path"),
    IndexDataCacheFile: ("load", "save", "flush"),
}
if not all(hasattr(owner, name) for owner, names in _HOOKS.items() for name in names):
    raise ImportError(f"numba {numba.__version__} has other private parts than the ones we know")


class _LinkOnlyLibrary(JITCodeLibrary):
    """Code that is only ever linked into its callers, and so needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        """Leave it to the caller, which optimises all that is linked into it anyway."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, *_: Any) -> None:
        """Do nothing: only Python objects need an environment, and kernels have none."""


class _LinkOnlyCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _library: Any, *more: Any) -> None:
        super().__init__(typing_context, target_context, _LinkOnlyLibrary(target_context.codegen(), "part"), *more)


class _Part(CPUDispatcher):
    """A kernel as other kernels call it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # numba would compile it again for each constant that it is called with.
        return super().get_call_template([types.unliteral(each) for each in args], kws)


def _identity(value: Any) -> str:
    """Return all that decides a kernel's code: its source, and the kernels and constants that it closes over."""
    function = getattr(value, "py_func", value)
    if not callable(function):
        return repr(value)
    closed = [_identity(cell.cell_contents) for cell in function.__closure__ or ()]
    return f"{function.__module__}.{function.__qualname__}{source_digest(function.__module__)}{closed}"


class _Cache(FunctionCache):
    """Files of their own for each source, signature and processor, so that no two writers ever share an index.

    numba would watch only the function's own file, and keep code inlined from an edited one.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._digest = source_digest(__name__, "risdfrc.kernels.compiled") + _identity(function)
        chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        self._folder = os.path.join(chosen, "risdfrc") if chosen else self.cache_path

    def _file_name(self, signature: Any, context: Any) -> str:
        facts = (self._digest, signature, context.codegen().magic_tuple(), numba.__version__, sys.version)
        return f"{self._stem}.{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}"

    def _files(self, signature: Any, context: Any) -> Any:
        return IndexDataCacheFile(self._folder, self._file_name(signature, context), self._digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled code, or None if it is absent or damaged in any way."""
        target_context.refresh()
        with suppress(Exception):
            checksum, data = self._files(sig, target_context).load("code")
            if checksum == hashlib.sha256(data).digest():
                return self._impl.rebuild(target_context, pickle.loads(data))
        return None

    def save_overload(self, sig: Any, result: Any) -> None:
        """Keep the compiled code, unless the disk takes no more."""
        if not self._impl.check_cachable(result):
            return
        data, files = dumps(self._impl.reduce(result)), self._files(sig, result.target_context)
        with suppress(OSError):
            files.flush()
            files.save("code", (hashlib.sha256(data).digest(), data))

    @contextmanager
    def sole_compiler(self, signature: Any, context: Any) -> Iterator[None]:
        """Wait while another process compiles the same code, which can then be loaded."""
        path = os.path.join(self._folder, self._file_name(signature, context))
        with ExitStack() as stack:
            if not os.path.exists(f"{path}.nbi"):
                from filelock import FileLock  # Slow to import.

                with suppress(OSError, NotImplementedError):
                    os.makedirs(self._folder, exist_ok=True)
                    stack.enter_context(FileLock(f"{path}.lock", timeout=_PATIENCE_S))
            yield


@cache
def _announce() -> None:
    logging.getLogger("risdfrc").warning("risdfrc: compiling for this machine; the first use of each method is slow")


class _AnnouncingCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        _announce()
        super().__init__(*arguments)


class Kernel(CPUDispatcher):
    """A compiled function that is kept on disk, and that other kernels call without its wrapper for Python.

    Unpacking our named tuples makes a wrapper far longer than the function in it.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, {}, options | {"nopython": True, "no_cfunc_wrapper": True}, _AnnouncingCompiler)
        self.only_overload: Any = self
        """The compiled code itself, while there is exactly one version of it."""
        # If neither the install nor the user's cache folder is writable, each process compiles.
        with suppress(RuntimeError):
            self._cache = _Cache(function)

    @cached_property
    def _part(self) -> _Part:
        return _Part(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": True}, _LinkOnlyCompiler)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._part)

    def compile(self, sig: Any) -> Any:
        """Load or compile the function for a signature."""
        if not isinstance(self._cache, _Cache):
            return super().compile(sig)
        with self._cache.sole_compiler(sig, self.targetctx):
            return super().compile(sig)

    def add_overload(self, result: Any) -> None:
        """Register compiled code."""
        super().add_overload(result)
        self.only_overload = result.entry_point if len(self.overloads) == 1 else self

    def __reduce__(self) -> Any:
        return self.py_func.__name__
