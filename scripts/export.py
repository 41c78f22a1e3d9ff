"""Write a suite as one file, for a method in another language."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from risdfrc.errors import InputError
from risdfrc.scripts.command import Qos, command_line, run_command, variable_names


@dataclass(frozen=True)
class Options:
    """Write what a method may know of a suite's instances as one stack. compare scores the designs that come back."""

    out: Path
    """A new .mat or .npz file."""
    suite: str | None = None
    """A named suite, by default paper; or a scenario's TOML file; or a file or folder of instances."""
    instances: int | None = None
    """Use only the first so many."""
    scenario: str | None = None
    """A TOML file to draw the suite from; with instance files, it supplies what they lack."""
    qos: Qos | None = None
    """Replaces the metric of every instance."""
    names: tuple[str, ...] = ()
    """The instance files' own names for our variables, such as bs_to_ris=G."""


def _export(options: Options, _command: str) -> None:
    from risdfrc.files.array_files import check_suffix
    from risdfrc.files.storage import user_path
    from risdfrc.study.reporting.exchange import EXPORT_COPIES, export_suite
    from risdfrc.study.suites import find_suite

    check_suffix(out := user_path(options.out))
    if out.exists():
        raise InputError(f"{out} exists, and is never overwritten; choose another name")
    names = variable_names(options.names)
    suite = find_suite(options.suite, options.instances, options.scenario, False, options.qos, names, EXPORT_COPIES)
    export_suite(suite, out)
    flags = []
    for name in ("suite", "instances", "scenario", "qos"):
        if (value := getattr(options, name)) is not None:
            flags += [f"--{name}", value]
    if options.names:
        flags += ["--names", *options.names]
    print(f"{out}: {len(suite.cases)} instances of {suite.name}. Save waveform, reflection and fingerprints, then run")
    print(command_line("risdfrc", "compare", *flags, "--methods", f"designs{out.suffix}"))


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("export", Options, _export, arguments)


if __name__ == "__main__":
    main()
