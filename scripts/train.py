"""Train an agent, and see it beside ADMM-MM in TensorBoard."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Literal

from risdfrc.agents.settings import Training
from risdfrc.errors import InputError
from risdfrc.scripts.command import Qos, run_command


@dataclass(frozen=True)
class Options(Training):
    """Train an agent, and see it beside ADMM-MM and the baselines in TensorBoard and in a table."""

    out: Path | None = None
    """A new folder for the run; by default the next free runs/ALGO-N."""
    resume: Path | None = None
    """Go on with this interrupted run, under its own settings."""
    seeds: tuple[int, ...] = ()
    """Train each of these seeds in turn, into OUT/seed-N."""
    scenario: str | None = None
    """A TOML file, or a preset: paper, small, large, zf, mmse, blocked, high-qos, dense-clutter, impaired."""
    instances: str | None = None
    """Train on this file or folder of instances; every fifth is kept for validation."""
    qos: Qos | None = None
    """Replaces the scenario's metric."""
    control: Literal["joint", "ris", "waveform"] | None = None
    """The phases that the agent sets; joint by default."""
    observation: Literal["features", "channels"] = "features"
    """What the agent sees."""
    action: Literal["relative", "absolute"] = "relative"
    """Whether an action turns a phase or sets it."""
    episode_steps: int | None = None
    """32 by default, or 64 in tracking."""
    tracking: bool = False
    """Follow a moving target, as in RISDFRC-Tracking-v0."""

    def __post_init__(self) -> None:
        """Leave the checks to ``Training``, once parsing is over and errors are ours to print."""


def _create(options: Options, command: str) -> Path:
    from risdfrc.envs.task import TRACKING, Interface
    from risdfrc.files.scenario_files import resolve_scenario
    from risdfrc.files.storage import claim_folder, numbered_folder
    from risdfrc.study.training.experiment import Source, create_run, prepare

    chosen = {name: getattr(options, name) for name in ("control", "observation", "action", "episode_steps")}
    base = TRACKING if options.tracking else Interface()
    interface = replace(base, **{name: value for name, value in chosen.items() if value is not None})
    source = Source(resolve_scenario(options.scenario) if options.scenario else None, options.instances, options.qos)
    training = Training(**{entry.name: getattr(options, entry.name) for entry in fields(Training)})
    trainings = {f"seed-{seed}": replace(training, seed=seed) for seed in options.seeds} or {".": training}
    task, _ = prepare(training, interface, source)
    folder = claim_folder(options.out) if options.out else numbered_folder("runs", options.algo)
    for name, each in trainings.items():
        create_run(folder / name, each, task, source, command)
    return folder


def train(options: Options, command: str) -> None:
    """Run the command."""
    if options.resume and replace(options, resume=None) != type(options)():
        raise InputError("--resume takes every setting from the run's folder; leave the other options out")
    folder = options.resume or _create(options, command)

    from risdfrc.agents.runs import seed_folders
    from risdfrc.study.jobs import Compute
    from risdfrc.study.training.experiment import finish_run

    quoted = shlex.quote(str(folder))
    print(f"Watch with: tensorboard --logdir {quoted}\nIf interrupted: risdfrc train --resume {quoted}", flush=True)
    for run in seed_folders(folder) or [folder]:
        print(f"\n{finish_run(run, Compute(progress=True))}\n\nSaved in {run}", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("train", Options, train, arguments)


if __name__ == "__main__":
    main()
