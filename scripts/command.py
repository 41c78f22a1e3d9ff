"""What all commands share: parsing, and errors as one line."""

import re
import shlex
import sys
import tomllib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import tyro

from risdfrc import __version__
from risdfrc.errors import InputError

Options = TypeVar("Options")
Qos = Literal["ci", "mmse", "zf", "none"]


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """Where the solvers run."""

    workers: int | None = None
    """Local processes; all cores by default."""
    scheduler: str | None = None
    """The address of a running Dask scheduler, to use in place of the local cores."""
    cache: str | None = None
    """The folder of finished jobs; by default $RISDFRC_CACHE, or risdfrc in the user's cache."""


def keywords(settings: Sequence[str]) -> dict[str, Any]:
    """Return ``name=value`` pairs as keywords; a value is TOML, or else plain text."""
    parsed = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"{setting!r} must look like name=value")
        try:
            parsed[name.replace("-", "_")] = tomllib.loads(f"value = {text.lower()}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[name.replace("-", "_")] = text
    return parsed


def run_command(
    name: str, kind: type[Options], action: Callable[[Options, str], int | None], arguments: Sequence[str] | None
) -> None:
    """Parse the arguments and call ``action`` with the options and the command line; exit with what it returns."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if "--version" in arguments:
        print(f"risdfrc {__version__}")
        return
    options = tyro.cli(kind, prog=f"risdfrc {name}", args=arguments, config=(tyro.conf.FlagCreatePairsOff,))
    warnings.formatwarning = lambda message, *_, **__: f"risdfrc {name}: warning: {message}\n"
    try:
        status = action(options, shlex.join(["risdfrc", name, *arguments]))
    except KeyboardInterrupt:
        print(f"risdfrc {name}: interrupted; finished jobs and checkpoints are kept", file=sys.stderr)
        status = 130
    except (InputError, OSError, MemoryError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"risdfrc {name}: error:", re.sub(r"\s*\n\s*", " ", cause) or "out of memory", file=sys.stderr)
        status = 1
    if status:
        sys.exit(status)
