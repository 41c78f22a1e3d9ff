"""Train PPO: ``train.py`` with the algorithm fixed."""

from collections.abc import Sequence
from dataclasses import dataclass

import tyro

from risdfrc.scripts import train
from risdfrc.scripts.command import run_command


@dataclass(frozen=True)
class Options(train.Options):
    """Train PPO, and see it beside ADMM-MM and the baselines in TensorBoard and in a table."""

    algo: tyro.conf.Suppress[str] = "ppo"  # type: ignore[assignment]


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("train-ppo", Options, train.train, arguments)


if __name__ == "__main__":
    main()
