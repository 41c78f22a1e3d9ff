"""Compare methods on a suite, and write a report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from risdfrc.scripts.command import JobOptions, keywords, run_command


@dataclass(frozen=True)
class Options(JobOptions):
    """Compare methods with ADMM-MM on held-out instances. An interrupted comparison goes on when run again."""

    methods: tuple[str, ...] = ()
    """Method names, run folders or module:function; by default all that are shipped."""
    suite: str | None = None
    """paper (the default), zf, mmse, blocked, high-qos, dense-clutter, large, impaired or tracking; or a scenario's
    TOML file; or a file or folder of instances."""
    instances: int | None = None
    """Use only the first so many."""
    scenario: str | None = None
    """A TOML file to draw the suite from; with instance files, it supplies what they lack."""
    env: tuple[str, ...] = ()
    """The environment arguments that your policies expect, such as control=ris."""
    fresh: bool = False
    """Use neither shipped nor cached scores, so that all times are this machine's."""
    out: Path | None = None
    """A new folder for the results; by default the next free results/compare-N."""


def _compare(options: Options, _command: str) -> None:
    from risdfrc.files.storage import numbered_folder
    from risdfrc.study.comparison import compare

    arguments: dict[str, Any] = asdict(options) | {
        "methods": [name for each in options.methods for name in each.split(",") if name] or None
    }
    arguments["env"] = keywords(options.env)
    comparison = compare(**arguments)
    folder = options.out or comparison.save(numbered_folder("results", "compare"))
    print(f"\nReport: {folder / 'report.html'}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("compare", Options, _compare, arguments)


if __name__ == "__main__":
    main()
