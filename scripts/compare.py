"""Compare methods on a suite, and write a report."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from risdfrc.scripts.command import JobOptions, Qos, keywords, run_command, variable_names


@dataclass(frozen=True)
class Options(JobOptions):
    """Compare methods with the reference on held-out instances. An interrupted comparison goes on when run again."""

    methods: tuple[str, ...] = ()
    """Method names, run folders, file.py:name, or files of designs; by default all that are shipped."""
    suite: str | None = None
    """A named suite, such as paper (the default), crowded, one-bit, linear or tracking; or a scenario's TOML file; or
    a file or folder of instances."""
    instances: int | None = None
    """Use only the first so many."""
    scenario: str | None = None
    """A TOML file to draw the suite from; with instance files, it supplies what they lack."""
    qos: Qos | None = None
    """Replaces the metric of every instance."""
    names: tuple[str, ...] = ()
    """The instance files' own names for our variables, such as bs_to_ris=G."""
    env: tuple[str, ...] = ()
    """The environment arguments that your policies expect, such as control=ris or wrappers=file.py:wrap."""
    save_designs: bool = False
    """Also write each method's designs, so that anyone can check the table without its code."""
    fresh: bool = False
    """Use neither shipped nor cached scores, so that all times are this machine's."""
    out: Path | None = None
    """A new folder for the results; by default the next free results/compare-N."""


def method_list(words: Sequence[str]) -> list[str] | None:
    """Return the methods that spaces or commas separate, or None if there are none."""
    parts = ([word] if os.path.exists(word) else word.split(",") for word in words)
    return [name for part in parts for name in part if name] or None


@contextmanager
def results_folder(out: Path | None, stem: str) -> Iterator[Path]:
    """Yield ``out``, or else the next free results/STEM-N, which is not left behind empty."""
    from risdfrc.files.storage import numbered_folder, user_path

    folder = numbered_folder("results", stem) if out is None else user_path(out)
    try:
        yield folder
    finally:
        if out is None:
            with suppress(OSError):
                os.removedirs(folder)


def _compare(options: Options, _command: str) -> None:
    from risdfrc.study.comparison import compare

    arguments: dict[str, Any] = asdict(options) | {
        "methods": method_list(options.methods),
        "env": keywords(options.env) or None,
        "names": variable_names(options.names),
    }
    with results_folder(arguments.pop("out"), "compare") as folder:
        compare(**arguments, out=folder)
    print(f"\nReport: {folder / 'report.html'}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("compare", Options, _compare, arguments)


if __name__ == "__main__":
    main()
