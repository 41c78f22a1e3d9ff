"""Redraw Figs. 3 to 9 of the paper."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from risdfrc.errors import InputError, checked_int
from risdfrc.scripts.command import JobOptions, command


@dataclass(frozen=True)
class Options(JobOptions):
    """Redraw the paper's figures as PNG, PDF and CSV. An interrupted run resumes when run again."""

    figure: tuple[Literal["3", "4", "5", "6", "7", "8", "9", "effects"], ...] = ("3", "4", "5", "6", "7", "8", "9")
    """The paper's figures by number, or "effects" for what each effect beyond the paper costs."""
    draws: int = 50
    """Channel draws for each point."""
    method: str = "admm-mm"
    """The method behind the paper's figures. For Fig. 3 use admm-mm-paper, which starts as the authors' code does."""
    scenario: str | None = None
    """A TOML file or a preset to sweep around."""
    out: Path = Path("figures")
    """The folder to write into. A figure in it is replaced only by one of the same settings."""


@command("reproduce", Options)
def main(options: Options) -> None:
    """Run the command."""
    from risdfrc.files.scenario_files import resolve_scenario
    from risdfrc.files.storage import user_path
    from risdfrc.memory import check_draws_fit
    from risdfrc.signal_model import SYMBOL_LEVEL, signal_model
    from risdfrc.study.figures.drawing import claim_figure_folder, write_figure
    from risdfrc.study.figures.effects import draw_effects, effect_runs
    from risdfrc.study.figures.paper import Run, paper_points, paper_runs
    from risdfrc.study.jobs import Compute
    from risdfrc.study.methods import find_method

    scenario = resolve_scenario(options.scenario)
    draws = checked_int("draws", options.draws, 1, 10_000)
    compute = Compute(options.workers, options.scheduler, options.cache, progress=True)
    if signal_model(scenario) is not SYMBOL_LEVEL:
        raise InputError("the paper's figures are of symbol-level precoding; draw linear precoding with risdfrc sweep")
    find_method(options.method, scenario.qos)
    runs: dict[str, list[Run]] = {}
    for figure in options.figure:
        if figure == "effects":
            runs[figure] = effect_runs(scenario)
        else:
            runs[figure] = paper_runs(int(figure), scenario, options.method)
        for run in runs[figure]:
            check_draws_fit(run.scenario, draws, name="draws")
    out = user_path(options.out)
    claim_figure_folder(out, options.figure, scenario, options.method, draws)
    for figure in options.figure:
        if figure == "effects":
            draw_effects(out, runs[figure], draws, compute)
        else:
            points = paper_points(int(figure), runs[figure], draws, compute)
            write_figure(out, int(figure), points, options.method, draws)
    if "3" in options.figure and options.method == "admm-mm":
        print("Fig. 3 is nearly flat, since admm-mm starts near its result; the paper's is --method admm-mm-paper.")
    print(f"Figures: {out}")


if __name__ == "__main__":
    main()
