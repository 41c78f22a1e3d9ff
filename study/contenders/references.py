"""``"file.py:name"`` and ``"module:name"``: an object that any process can load for itself."""

import hashlib
import os
import sys
import uuid
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from risdfrc.files.storage import user_path
from risdfrc.study.contenders.user_files import LIBRARY_FOLDERS, Workspace, module_file, source_files
from risdfrc.study.outcomes import CannotRunError, error_text

_loaded: dict[str, tuple[Workspace | None, Any]] = {}
# What this process first saw of the files that it imports in the ordinary way, and so cannot load anew.
_first_seen: dict[str, str] = {}


def _file_digest(path: str | Path) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@dataclass(frozen=True)
class Reference:
    """Where a user's object is. Every process loads it anew for each comparison, weights and all."""

    text: str
    folder: Path | None
    """None for an installed library."""
    module: str
    attribute: str
    sources: tuple[tuple[str, str], ...] = ()
    """The path and digest of each file behind it, once they are known. A worker must find the same."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def load(self) -> Any:
        """Return the object."""
        if self.token not in _loaded:
            self._check_sources()
            try:
                workspace = Workspace(self.folder, self.module) if self.folder else None
                with workspace.active() if workspace else nullcontext():
                    module = import_module(workspace.entry if workspace else self.module)
                    found = reduce(getattr, self.attribute.split("."), module)
            except (Exception, SystemExit) as error:  # Importing runs the user's code, which may fail in any way.
                raise CannotRunError(f"cannot import {self.text}: {error_text(error)}") from error
            _loaded.setdefault(self.token, (workspace, found))
            self._remember_sources()
        return _loaded[self.token][1]

    def active(self) -> AbstractContextManager[None]:
        """Return the context to call the object in, where it can import its own helpers."""
        self.load()
        workspace = _loaded[self.token][0]
        return workspace.active() if workspace else nullcontext()

    def with_sources(self) -> "Reference":
        """Return the reference with the files that the object has needed so far."""
        self.load()
        paths = source_files(_loaded[self.token][0], self.module.partition(".")[0])
        return replace(self, sources=tuple((str(path), _file_digest(path)) for path in paths))

    def __call__(self, *arguments: Any) -> Any:
        with self.active():
            return self.load()(*arguments)

    def _check_sources(self) -> None:
        for path, digest in self.sources:
            if os.path.isfile(path) and _file_digest(path) != digest:
                raise CannotRunError(f"{path} differs on a worker, or was edited during the run; run again")
            if _first_seen.get(path, digest) != digest:
                raise CannotRunError(f"a worker still holds an older {path}; restart the workers")

    def _remember_sources(self) -> None:
        imported = {module_file(module) for module in list(sys.modules.values())}
        for path, digest in self.sources:
            if path in imported:
                _first_seen.setdefault(path, digest)


def is_reference(text: str) -> bool:
    """Return whether a text has the form of one, unlike a Windows path."""
    module, _, attribute = text.rpartition(":")
    return len(module) > 0 and all(map(str.isidentifier, attribute.split("."))) and not os.path.exists(text)


def _home(module: str) -> Path | None:
    """Return the folder that holds a module, the working one first; None for a library's."""
    parts = module.split(".")
    if parts[0] in ("risdfrc", "__main__"):
        return None
    for folder in [os.getcwd(), *sys.path]:
        if folder.startswith(LIBRARY_FOLDERS):
            if PathFinder.find_spec(parts[0], [folder]):
                return None
        elif (place := Path(folder, *parts)).with_suffix(".py").is_file() or (place / "__init__.py").is_file():
            return Path(folder).resolve()
    return None


def parse_reference(text: str) -> Reference:
    """Return the reference that ``"file.py:name"`` or ``"module:name"`` spells."""
    module, _, attribute = text.rpartition(":")
    if not module.endswith(".py"):
        return Reference(text, _home(module), module, attribute)
    path = user_path(module).resolve()
    if not path.is_file():
        raise CannotRunError(f"cannot import {text}: there is no file {path}")
    return Reference(text, path.parent, path.name, attribute)
