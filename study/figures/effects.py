"""What each effect beyond the paper costs, in SINR or in symbol errors."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from risdfrc.scenario import Scenario
from risdfrc.study.figures.drawing import FIGURE_VERSION, save_figure
from risdfrc.study.figures.paper import Run, figure_outcomes
from risdfrc.study.intervals import Estimate, estimate
from risdfrc.study.jobs import Compute

_SINR = "sinr_db"
_ERRORS = "symbol_error_rate"
_SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {"direct": ("direct", {}), "admm-mm": ("admm-mm", {})}
_MARGINS = {f"margin {db} dB": ("direct", {"qos_margin_db": db}) for db in (0, 20, 30, 40)}
_NEAR_CLUTTER = {"clutter_angles_deg": (1.0,), "clutter_range_bins": (0,), "clutter_rcs": 100.0}
# The swept parameter, its values, what is measured, and each line's method and further changes.
_PANELS: list[tuple[str, tuple[Any, ...], str, dict[str, tuple[str, dict[str, Any]]]]] = [
    ("phase_bits", (None, 4, 3, 2, 1), _SINR, _SOLVERS),
    ("min_amplitude", (1.0, 0.8, 0.5, 0.2), _SINR, _SOLVERS),
    ("reciprocal", (False, True), _SINR, _SOLVERS),
    ("csi_error_db", (None, -40, -30, -20, -10), _ERRORS, _MARGINS),
    ("qos_margin_db", (0, 20, 30, 35, 40), _SINR, {"direct": _SOLVERS["direct"]}),
    ("bs_ris_rician_factor", (None, 10, 1, 0), _SINR, _SOLVERS),
    ("user_rician_factor", (0, 1, 10, 100), _SINR, _SOLVERS),
    ("target_angle_spread_deg", (0, 10, 30, 60), _SINR, _SOLVERS),
    ("target_doppler", (0, 0.01, 0.02, 0.05, 0.1), _SINR, {"direct, strong clutter at 1°": ("direct", _NEAR_CLUTTER)}),
]


def effect_runs(base: Scenario) -> list[Run]:
    """Return the runs behind the figure, panel by panel and curve by curve."""
    return [
        Run(method, base.changed(**changes, **{parameter: value}))
        for parameter, values, _, curves in _PANELS
        for method, changes in curves.values()
        for value in values
    ]


def draw_effects(folder: Path, runs: Sequence[Run], draws: int, compute: Compute) -> None:
    """Solve ``effect_runs``, and write effects.png, .pdf and .csv. A SINR is the mean over the feasible draws."""
    outcomes = iter(figure_outcomes(runs, draws, compute, "effects", "symbol_error_rate"))
    lines = []
    figure = Figure((11, 8.5), dpi=95, layout="constrained")
    for axes, (parameter, values, measure, curves) in zip(figure.subplots(3, 3).flat, _PANELS, strict=True):
        for label in curves:
            points = []
            for value in values:
                found = [outcome[measure] for outcome in next(outcomes) if outcome[measure] is not None]
                mean = estimate(np.array(found)) if found else Estimate(np.nan, None)
                if measure == _ERRORS:  # A few draws make most of the errors, so no interval of this mean holds.
                    mean = Estimate(mean.value, None)
                points.append(mean)
                rounded = [each and float(f"{each:.4g}") for each in (mean.value, mean.half_width)]
                lines.append([parameter, value, label, measure, *rounded, len(found), draws, FIGURE_VERSION])
            widths = [point.half_width or 0 for point in points] if measure == _SINR else None
            means = [point.value for point in points]
            axes.errorbar(list(map(str, values)), means, widths, fmt="o-", capsize=3, label=label)
        axes.set(xlabel=parameter, ylabel="SINR (dB)")
        if measure == _ERRORS:
            axes.set(ylabel="symbol error rate", yscale="log", ylim=(1e-6, 1))
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.suptitle(f"One effect at a time: {draws} draws, 95% intervals")
    header = ["parameter", "value", "line", "measure", "mean", "half_width", "counted", "draws", "format_version"]
    save_figure(folder, "effects", figure, header, lines)
