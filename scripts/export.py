"""Write a suite as one file, for a method in another language."""

from dataclasses import dataclass
from pathlib import Path

from risdfrc.scripts.command import SuiteOptions, check_new_file, command, command_line, variable_names


@dataclass(frozen=True)
class Options(SuiteOptions):
    """Write a suite's channel estimates and parameters as one file. compare scores the designs that come back."""

    out: Path
    """A new .mat or .npz file."""


@command("export", Options)
def main(options: Options) -> None:
    """Run the command."""
    from risdfrc.files.array_files import check_suffix
    from risdfrc.files.storage import user_path
    from risdfrc.study.reporting.exchange import EXPORT_COPIES, export_suite
    from risdfrc.study.suites import find_suite

    out = user_path(options.out)
    check_suffix(out)
    check_new_file(out)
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


if __name__ == "__main__":
    main()
