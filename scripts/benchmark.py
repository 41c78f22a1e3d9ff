"""Time the solvers and the environments side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from risdfrc.errors import checked_int
from risdfrc.scripts.command import run_command

Part = Literal["solvers", "solver-scaling", "envs", "env-scaling", "start", "cold-start"]


@dataclass(frozen=True)
class Options:
    """Measure speed and memory as ratios within one run. Use an idle machine."""

    parts: tuple[Part, ...] = get_args(Part)
    """What to measure."""
    draws: int = 10
    """Instances for each solver, and repeats for each environment."""
    scenario: str | None = None
    """A TOML file or a preset to measure on."""


def _benchmark(options: Options, _command: str) -> None:
    from threadpoolctl import threadpool_limits

    from risdfrc.files.scenario_files import resolve_scenario
    from risdfrc.study.speed import env_speed, solver_speed

    parts = {
        "solvers": solver_speed.solvers_table,
        "solver-scaling": solver_speed.scaling_table,
        "envs": env_speed.steps_table,
        "env-scaling": env_speed.scaling_table,
        "start": env_speed.start_table,
        "cold-start": env_speed.cold_start_table,
    }
    scenario, draws = resolve_scenario(options.scenario), checked_int("draws", options.draws, 1, 10_000)
    with threadpool_limits(1):
        for part in options.parts:
            print(parts[part](scenario, draws), flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("benchmark", Options, _benchmark, arguments)


if __name__ == "__main__":
    main()
