"""Trace a site with Sionna RT into a stack of instances."""

from dataclasses import dataclass, fields
from pathlib import Path

import tyro

from risdfrc.scripts.command import command, command_line
from risdfrc.sites.tracing import Tracing, trace


@dataclass(frozen=True, kw_only=True)
class Options(Tracing):
    """Ray-trace a site in a scene. After an interruption, the same command resumes."""

    site: tyro.conf.Positional[str]
    """A scenario file with a [site] table."""
    out: Path
    """The new .npz or .mat file."""


@command("trace", Options)
def main(options: Options) -> None:
    """Run the command."""
    from risdfrc.study.terminal import progress_bar

    tracing = Tracing(**{entry.name: getattr(options, entry.name) for entry in fields(Tracing)})
    bar = progress_bar(visible=True)
    job = bar.add_task("tracing", total=tracing.instances)

    def show(done: int) -> None:
        bar.start()  # Not earlier, so that an error is the only line.
        bar.update(job, completed=done)

    try:
        trace(options.site, tracing, options.out, show)
    finally:
        if bar.live.is_started:
            bar.stop()
    print(f"Saved in {options.out}. Next: {command_line('risdfrc', 'compare', '--suite', str(options.out))}")


if __name__ == "__main__":
    main()
