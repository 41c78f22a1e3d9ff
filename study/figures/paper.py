"""The simulations behind Figs. 3 to 9 of the paper."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from risdfrc.provenance import source_digest
from risdfrc.scenario import Scenario
from risdfrc.streams import held_out_seed
from risdfrc.study.cache import digest
from risdfrc.study.intervals import Estimate, estimate
from risdfrc.study.jobs import Compute, Job, run_jobs
from risdfrc.study.methods import find_method
from risdfrc.study.solving import run_solver


@dataclass(frozen=True)
class Sweep:
    """One parameter of the scenario, and its values."""

    parameter: str
    values: tuple[float, ...]
    label: str


SWEEPS = {
    4: Sweep("power_dbw", (18, 19, 20, 21, 22, 23), "transmit power P (dBW)"),
    5: Sweep("ris_elements", (20, 40, 60, 80, 100, 120), "reflecting elements N"),
    6: Sweep("qos_snr_db", (10, 15, 20, 25, 30, 35, 40, 45, 50), "required SNR Γ (dB)"),
    7: Sweep("antennas", (4, 5, 6, 7, 8, 9), "antennas M"),
    8: Sweep("bs_target_exponent", (2, 2.5, 3, 3.5, 4), "path-loss exponent of the target's direct path"),
    9: Sweep("ris_target_m", (1, 2, 3, 4, 5, 6, 7), "distance from the RIS to the target (m)"),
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


def _draw_outcome(solver: Any, scenario: Scenario, with_ris: bool, draw: int) -> dict[str, Any]:
    instance = scenario.draw(held_out_seed("figures", draw))
    result = run_solver(solver, instance if with_ris else instance.without_ris(), draw)
    history = np.array(result.history or [0.0])
    return {
        "sinr_db": result.sinr_db,
        "iterations": result.iterations,
        "monotone": bool(np.all(np.diff(history) > -_LEVEL_DB)),
        "history": history[np.minimum(_SHOWN_ITERATIONS, len(history)) - 1].tolist(),
    }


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


def _points(figure: int, qos: str, variant: str, x: float, outcomes: list[dict[str, Any]]) -> list[Point]:
    feasible = [outcome for outcome in outcomes if outcome["sinr_db"] is not None]
    iterations, monotone = (float(np.mean([each[name] for each in outcomes])) for name in ("iterations", "monotone"))
    columns = {x: [outcome["sinr_db"] for outcome in feasible]}
    if figure == CONVERGENCE_FIGURE:
        columns = {at: [outcome["history"][i] for outcome in feasible] for i, at in enumerate(_SHOWN_ITERATIONS)}
    share = len(feasible) / len(outcomes)
    return [
        Point(qos, variant, place, estimate(np.array(values)) if values else None, share, iterations, monotone)
        for place, values in columns.items()
    ]


def simulate(figure: int, base: Scenario, method: str, draws: int, compute: Compute) -> list[Point]:
    """Return a figure's points. All schemes and places share their random streams."""
    settings, jobs = _settings(figure, base), []
    code = [source_digest(run_solver.__module__, Scenario.__module__, held_out_seed.__module__), np.__version__]
    for qos, variant, _, scenario in settings:
        found, with_ris = find_method(method, qos), variant != "without RIS"
        key = [found.identity, code, asdict(scenario), with_ris, _SHOWN_ITERATIONS, _LEVEL_DB]
        for draw in range(draws):
            jobs.append(Job(digest([*key, draw]), partial(_draw_outcome, found.solver, scenario, with_ris, draw)))
    outcomes = run_jobs(jobs, compute, f"figure {figure}")
    return [
        point
        for index, (qos, variant, x, _) in enumerate(settings)
        for point in _points(figure, qos, variant, x, outcomes[index * draws : (index + 1) * draws])
    ]
