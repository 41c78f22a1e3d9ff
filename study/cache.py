"""Finished jobs on disk: one small file each, so that runs can share a folder with no locks."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from risdfrc.errors import InputError, warn
from risdfrc.files.storage import PathLike, stored_json, user_path, write_json

CACHE_VERSION = 1


def digest(content: Any) -> str:
    """Return a digest of plain data."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


class Cache:
    """A folder of outcomes by key: the given one, else ``$RISDFRC_CACHE``, else ``risdfrc`` in the user's cache."""

    def __init__(self, folder: PathLike | None = None) -> None:
        users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "risdfrc")
        self.folder = user_path(folder or os.environ.get("RISDFRC_CACHE") or users)
        self._writable = True

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}.json"

    def get(self, key: str) -> dict[str, Any] | None:
        """Return the outcome, or None if it is absent or damaged."""
        try:
            with stored_json(self._path(key), "job", CACHE_VERSION) as entry:
                return entry["outcome"] if entry["checksum"] == digest([key, entry["outcome"]]) else None
        except (InputError, OSError):
            return None

    def put(self, key: str, outcome: dict[str, Any]) -> None:
        """Store an outcome. A cache that cannot be written costs one warning, not the run."""
        if not self._writable:
            return
        try:
            write_json(self._path(key), "job", CACHE_VERSION, {"checksum": digest([key, outcome]), "outcome": outcome})
        except OSError as error:
            self._writable = False
            warn(f"results are not being cached in {self.folder}: {error.strerror}; free it, or choose another cache")
