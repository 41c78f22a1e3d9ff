"""Digests of our own source, so that nothing cached outlives the code that made it."""

import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_OWN_IMPORT = re.compile(r"^from (risdfrc\.[\w.]+) import", re.MULTILINE)


@cache
def _source(module: str) -> str:
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(module)
    return Path(spec.origin).read_text(encoding="utf-8")


@cache
def source_digest(*modules: str) -> str:
    """Return a digest of the given modules and of all of ours that they load, however indirectly."""
    found: set[str] = set()
    pending = set(modules)
    while pending:
        module = pending.pop()
        found.add(module)
        pending |= set(_OWN_IMPORT.findall(_source(module))) - found
    return hashlib.sha256("\0".join(_source(module) for module in sorted(found)).encode()).hexdigest()[:20]
