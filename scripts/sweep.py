"""Draw methods against one parameter of the scenario."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from risdfrc.errors import InputError
from risdfrc.scripts.command import JobOptions, Qos, keywords, run_command
from risdfrc.scripts.compare import method_list, results_folder


@dataclass(frozen=True)
class Options(JobOptions):
    """Draw methods against one parameter, on shared draws. An interrupted sweep goes on when run again."""

    vary: tuple[str, ...]
    """The parameter and its values, such as power_dbw=10,15,20, or a site's key, such as site.surface.rows=4,8."""
    methods: tuple[str, ...] = ()
    """Method names, run folders or file.py:name; by default the references and random-phase."""
    scenario: str | None = None
    """A TOML file or a preset to sweep around."""
    qos: Qos | None = None
    """Replaces the scenario's metric."""
    instances: int = 50
    """Draws for each point."""
    env: tuple[str, ...] = ()
    """The environment arguments that your policies expect, such as control=ris."""
    fresh: bool = False
    """Use no cached scores."""
    out: Path | None = None
    """A new folder for the figure and its tables; by default the next free results/sweep-N."""


def _split(listed: str) -> list[str]:
    """Return the values between the commas. A list in brackets, such as a position, is one value."""
    return [
        re.sub(r",[\s,]*", ",", text.strip()) for text in re.findall(r"\s*\[[^\[\]]*\]|[^,]+", listed) if text.strip()
    ]


def _vary(words: Sequence[str]) -> dict[str, list[Any]]:
    name, equals, listed = ",".join(words).partition("=")
    if not equals or "=" in listed:
        raise InputError(f"--vary takes one parameter and its values, as in power_dbw=10,15,20, not {' '.join(words)}")
    # TOML has no word for None, and qos has a value of that name.
    name = name.strip(", ").lower().replace("-", "_")
    listed = listed.strip(", ")
    # Brackets around all the values are optional.
    enclosed = re.fullmatch(r"\[((?:[^\[\]]|\[[^\[\]]*\])*)\]", listed)
    texts = _split(enclosed[1] if enclosed else listed)
    return {name: [None if t.lower() == "none" and name != "qos" else keywords([f"v={t}"])["v"] for t in texts]}


def _sweep(options: Options, _command: str) -> None:
    from risdfrc.study.figures.sweep import sweep

    arguments: dict[str, Any] = asdict(options) | {
        "methods": method_list(options.methods),
        "vary": _vary(options.vary),
        "env": keywords(options.env) or None,
    }
    with results_folder(arguments.pop("out"), "sweep") as folder:
        sweep(**arguments, out=folder)
    print(f"\nFigure: {folder / 'sweep.pdf'}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("sweep", Options, _sweep, arguments)


if __name__ == "__main__":
    main()
