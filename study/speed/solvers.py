"""The solvers' time and memory, side by side."""

from functools import partial
from typing import Any

import numpy as np

from risdfrc.scenario import Scenario
from risdfrc.streams import held_out_seed
from risdfrc.study.methods import solve
from risdfrc.study.solving import Result
from risdfrc.study.speed.measuring import peak_bytes
from risdfrc.study.summary import decibel_text
from risdfrc.study.terminal import table_text

_CVXPY, _TUNED, _ONE_START = "admm-mm, cvxpy", "admm-mm, tuned", "direct, one start"
_METHODS: dict[str, dict[str, Any]] = {
    _CVXPY: {"method": "admm-mm", "engine": "cvxpy"},
    _TUNED: {"method": "admm-mm"},
    _ONE_START: {"method": "direct", "restarts": 1},
    "direct": {"method": "direct"},
    "ppo": {"method": "ppo"},
}
_SIZES = (64, 256, 640)


def _results(scenario: Scenario, draws: int, names: list[str]) -> dict[str, list[Result]]:
    """Solve each draw by every method in turn, so that a busy moment hits them all, after a round to warm up."""
    instances = [scenario.draw(held_out_seed("benchmark", draw)) for draw in range(draws)]
    rounds = [{name: solve(each, **_METHODS[name]) for name in names} for each in [instances[0], *instances]]
    return {name: [results[name] for results in rounds[1:]] for name in names}


def solvers_table(scenario: Scenario, draws: int) -> str:
    """Return each method's speed and SINR beside ADMM-MM on cvxpy."""
    lines = []
    for qos in ("ci", "mmse", "zf"):
        results = _results(scenario.changed(qos=qos), draws, list(_METHODS) if qos == "ci" else [_CVXPY, _TUNED])
        seconds = {name: np.mean([each.seconds for each in own]) for name, own in results.items()}
        for name, own in results.items():
            pairs = [(each.sinr_db, other.sinr_db) for each, other in zip(own, results[_CVXPY], strict=True)]
            gaps = [mine - theirs for mine, theirs in pairs if mine is not None and theirs is not None]
            gap = decibel_text(float(np.mean(gaps)), "+", 3) if gaps else "-"
            speed = f"{1000 * seconds[name]:.1f}", f"{seconds[_CVXPY] / seconds[name]:.1f}×"
            lines.append((name, qos, *speed, gap, f"{sum(each.metrics.feasible for each in own)}/{draws}"))
    header = ("method", "QoS", "ms", "speed over cvxpy", "dB over cvxpy", "feasible")
    return table_text(f"One decision with its repair, mean of {draws} draws", header, lines)


def scaling_table(scenario: Scenario, draws: int) -> str:
    """Return how time per iteration and memory grow with the surface."""
    costs: dict[str, list[tuple[float, float, int]]] = {_TUNED: [], _ONE_START: []}
    for size in _SIZES:
        sized = scenario.changed(ris_elements=size)
        for name, own in _results(sized, draws, list(costs)).items():
            seconds, iterations = sum(each.seconds for each in own), max(sum(each.iterations for each in own), 1)
            memory = peak_bytes(partial(solve, sized.draw(held_out_seed("benchmark", 0)), **_METHODS[name]))
            costs[name].append((seconds / draws, seconds / iterations, memory))
    lines = [
        (name, str(size), f"{1e3 * total:.1f}", f"{1e6 * each:.0f}", f"{each / own[0][1]:.1f}×")
        + (f"{memory / 1e6:.2f}", f"{memory / own[0][2]:.1f}×")
        for name, own in costs.items()
        for size, (total, each, memory) in zip(_SIZES, own, strict=True)
    ]
    header = ("solver", "N", "ms", "µs per iteration", "growth", "peak MB", "growth")
    return table_text(f"Solvers as the surface grows, {draws} draws", header, lines)
