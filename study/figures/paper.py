"""The simulations behind Figs. 3 to 9 of the paper."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from risdfrc.errors import InputError
from risdfrc.scenario import Scenario
from risdfrc.streams import held_out_seed
from risdfrc.study.intervals import Estimate, estimate
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import suite_method
from risdfrc.study.scoring import cell_outcomes
from risdfrc.study.solving import Detail, Outcome
from risdfrc.study.suites import Case, Suite


@dataclass(frozen=True)
class Axis:
    """One parameter of the scenario, and its values."""

    parameter: str
    values: tuple[float, ...]
    label: str


SWEEPS = {
    4: Axis("power_dbw", (18, 19, 20, 21, 22, 23), "transmit power P (dBW)"),
    5: Axis("ris_elements", (20, 40, 60, 80, 100, 120), "reflecting elements N"),
    6: Axis("qos_snr_db", (10, 15, 20, 25, 30, 35, 40, 45, 50), "required SNR Γ (dB)"),
    7: Axis("antennas", (4, 5, 6, 7, 8, 9), "antennas M"),
    8: Axis("bs_target_exponent", (2, 2.5, 3, 3.5, 4), "path-loss exponent of the target's direct path"),
    9: Axis("ris_target_m", (1, 2, 3, 4, 5, 6, 7), "distance from the RIS to the target (m)"),
}
CONVERGENCE_FIGURE = 3
METRICS = ("none", "ci", "mmse", "zf")
_CONVERGENCE_SIZES = (32, 64)
_SHOWN_ITERATIONS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 40, 60, 80, 110, 150, 200, 300)
# An iteration that loses less than this is level, within the subproblems' tolerance.
_LEVEL_DB = 1e-3


@dataclass(frozen=True)
class Point:
    """One scheme at one place of a figure. Means are in dB, over the feasible draws."""

    qos: str
    variant: str
    """With or without RIS; in the convergence figure, the surface's size."""
    x: float
    sinr_db: Estimate | None
    feasible_share: float
    mean_iterations: float
    monotone_share: float
    """The share of draws in which the SINR never falls from one iteration to the next."""


def _suite(scenario: Scenario, with_ris: bool, draws: int) -> Suite:
    drawn = (scenario.draw(held_out_seed("figures", draw)) for draw in range(draws))
    cases = (Case((each if with_ris else each.without_ris(),), seed) for seed, each in enumerate(drawn))
    return Suite("figures", tuple(cases))


def figure_outcomes(
    runs: Iterable[tuple[str, Scenario, bool]], draws: int, compute: Compute, label: str, detail: Detail
) -> list[list[Outcome]]:
    """Return the outcomes of each method on its scenario, with the surface or without. All share their draws."""
    suites = ((method, _suite(scenario, with_ris, draws)) for method, scenario, with_ris in runs)
    cells = ((suite_method(method, suite), suite) for method, suite in suites)
    table = cell_outcomes(cells, compute, label, detail=detail)
    if errors := [outcome["error"] for outcomes in table for outcome in outcomes if "error" in outcome]:
        raise InputError(f"{label}: the method crashed {len(errors)} times, first with {errors[0]}")
    return table


def _settings(figure: int, base: Scenario) -> list[tuple[str, str, float, Scenario]]:
    """Return each point's metric, variant, place and scenario."""
    if figure == CONVERGENCE_FIGURE:
        return [
            (q, f"N = {n}", 0, base.changed(qos=q, ris_elements=n)) for q in METRICS[1:] for n in _CONVERGENCE_SIZES
        ]
    sweep, settings = SWEEPS[figure], []
    for variant in ("with RIS", "without RIS"):
        for qos in METRICS:
            # A scheme that the parameter cannot touch keeps the base scenario, and so is solved once.
            idle = sweep.parameter.startswith("ris_") and variant == "without RIS"
            idle |= sweep.parameter == "qos_snr_db" and qos == "none"
            for value in sweep.values:
                settings.append(
                    (qos, variant, value, base.changed(qos=qos, **({} if idle else {sweep.parameter: value})))
                )
    return settings


def _after(outcome: Outcome, iterations: int) -> float:
    history = outcome["history"]["sinr_db"] or [outcome["sinr_db"]]
    return history[min(iterations, len(history)) - 1]


def _points(figure: int, qos: str, variant: str, x: float, outcomes: list[Outcome]) -> list[Point]:
    feasible = [outcome for outcome in outcomes if outcome["sinr_db"] is not None]
    histories = [outcome["history"] for outcome in outcomes]
    iterations = float(np.mean([each["iterations"] for each in histories]))
    monotone = float(np.mean([np.all(np.diff(each["sinr_db"]) > -_LEVEL_DB) for each in histories]))
    columns = {x: [outcome["sinr_db"] for outcome in feasible]}
    if figure == CONVERGENCE_FIGURE:
        columns = {at: [_after(outcome, at) for outcome in feasible] for at in _SHOWN_ITERATIONS}
    share = len(feasible) / len(outcomes)
    return [
        Point(qos, variant, place, estimate(np.array(values)) if values else None, share, iterations, monotone)
        for place, values in columns.items()
    ]


def simulate(figure: int, base: Scenario, method: str, draws: int, compute: Compute) -> list[Point]:
    """Return a figure's points."""
    settings = _settings(figure, base)
    runs = [(method, scenario, variant != "without RIS") for _, variant, _, scenario in settings]
    table = figure_outcomes(runs, draws, compute, f"figure {figure}", "history")
    return [
        point
        for (qos, variant, x, _), outcomes in zip(settings, table, strict=True)
        for point in _points(figure, qos, variant, x, outcomes)
    ]
