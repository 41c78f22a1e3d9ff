"""Redraw Figs. 3 to 9 of the paper."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from risdfrc.errors import InputError, checked_int
from risdfrc.scripts.command import JobOptions, command


@dataclass(frozen=True)
class Options(JobOptions):
    """Redraw the paper's figures as PNG, PDF and CSV. An interrupted run goes on when run again."""

    figure: tuple[Literal["3", "4", "5", "6", "7", "8", "9", "effects"], ...] = ("3", "4", "5", "6", "7", "8", "9")
    """The paper's figures by number, or "effects" for what each effect beyond the paper costs."""
    draws: int = 50
    """Channel draws for each point."""
    method: str = "admm-mm"
    """The method behind the paper's figures."""
    scenario: str | None = None
    """A TOML file or a preset to sweep around."""
    out: Path = Path("figures")
    """The folder to write into. A figure in it is replaced only by one of the same settings."""


@command("reproduce", Options)
def main(options: Options) -> None:
    """Run the command."""
    from risdfrc.files.scenario_files import resolve_scenario
    from risdfrc.files.storage import user_path
    from risdfrc.study.figures.drawing import claim_figure_folder, write_figure
    from risdfrc.study.figures.effects import draw_effects
    from risdfrc.study.figures.paper import simulate
    from risdfrc.study.jobs import Compute
    from risdfrc.study.methods import find_method

    scenario, draws = resolve_scenario(options.scenario), checked_int("draws", options.draws, 1, 10_000)
    compute = Compute(options.workers, options.scheduler, options.cache, progress=True)
    if scenario.precoding == "linear":
        raise InputError("the paper's figures are of symbol-level precoding; draw linear precoding with risdfrc sweep")
    find_method(options.method, scenario.qos)
    out = user_path(options.out)
    claim_figure_folder(out, options.figure, scenario, options.method, draws)
    for figure in options.figure:
        if figure == "effects":
            draw_effects(out, scenario, draws, compute)
        else:
            points = simulate(int(figure), scenario, options.method, draws, compute)
            write_figure(out, int(figure), points, options.method, draws)
    print(f"Figures: {out}")


if __name__ == "__main__":
    main()
