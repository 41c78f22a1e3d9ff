"""Time the solvers and the environments side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Literal

from risdfrc.errors import checked_int
from risdfrc.scripts.command import run_command

# Each part's module in study/speed, and its function.
_PARTS = {
    "solvers": ("solver_speed", "solvers_table"),
    "solver-scaling": ("solver_speed", "scaling_table"),
    "envs": ("env_speed", "steps_table"),
    "env-scaling": ("env_speed", "scaling_table"),
    "sites": ("site_speed", "site_table"),
    "linear-solvers": ("linear_speed", "solvers_table"),
    "linear-envs": ("linear_speed", "steps_table"),
    "linear-scaling": ("linear_speed", "scaling_table"),
    "torch": ("torch_speed", "torch_table"),
    "start": ("start_speed", "start_table"),
    "cold-start": ("start_speed", "cold_start_table"),
}


@dataclass(frozen=True)
class Options:
    """Measure speed and memory as ratios within one run. Use an idle machine."""

    parts: tuple[Literal[tuple(_PARTS)], ...] = tuple(_PARTS)  # type: ignore[valid-type]
    """What to measure."""
    draws: int = 10
    """Instances for each solver, and repeats for each environment."""
    scenario: str | None = None
    """A TOML file or a preset to measure on."""


def _benchmark(options: Options, _command: str) -> None:
    from threadpoolctl import threadpool_limits

    from risdfrc.files.scenario_files import resolve_scenario

    scenario, draws = resolve_scenario(options.scenario), checked_int("draws", options.draws, 1, 10_000)
    with threadpool_limits(1):
        for part in options.parts:
            module, function = _PARTS[part]
            print(getattr(import_module(f"risdfrc.study.speed.{module}"), function)(scenario, draws), flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("benchmark", Options, _benchmark, arguments)


if __name__ == "__main__":
    main()
