"""The time and memory of linear precoding: its solvers, its step, and their growth with the surface."""

from collections.abc import Callable
from functools import partial

import numpy as np

from risdfrc.files.scenario_files import resolve_scenario
from risdfrc.scenario import Scenario
from risdfrc.streams import held_out_seed
from risdfrc.study.methods import solve
from risdfrc.study.speed.measuring import Runner, peak_bytes, seconds_per_step, single_runner, vector_runner
from risdfrc.study.summary import decibel_text
from risdfrc.study.terminal import table_text

_ID = "RISDFRC-Linear-v0"
_METHODS = ("ao", "direct", "gradient", "aim")


def _scenarios(scenario: Scenario) -> dict[str, Scenario]:
    """Return the given scenario if it is a linear one, and otherwise the linear presets."""
    if scenario.precoding == "linear":
        return {scenario.qos: scenario}
    return {"sinr": resolve_scenario("linear"), "rate": resolve_scenario("linear-rate")}


def solvers_table(scenario: Scenario, draws: int) -> str:
    """Return each method's speed and SINR beside ``ao``. They solve each draw in turn, after a round to warm up."""
    lines = []
    for qos, each in _scenarios(scenario).items():
        instances = [each.draw(held_out_seed("benchmark", draw)) for draw in range(draws)]
        rounds = [{name: solve(one, name) for name in _METHODS} for one in [instances[0], *instances]][1:]
        seconds = {name: np.mean([results[name].seconds for results in rounds]) for name in _METHODS}
        for name in _METHODS:
            pairs = [(results[name].sinr_db, results["ao"].sinr_db) for results in rounds]
            gaps = [mine - theirs for mine, theirs in pairs if mine is not None and theirs is not None]
            speed = f"{1000 * seconds[name]:.1f}", f"{seconds['ao'] / seconds[name]:.0f}×"
            feasible = sum(mine is not None for mine, _ in pairs)
            gap = decibel_text(float(np.mean(gaps)), "+", 3) if gaps else "-"
            lines.append((name, qos, *speed, gap, f"{feasible}/{draws}"))
    header = ("method", "QoS", "ms", "speed over ao", "dB over ao", "feasible")
    return table_text(f"Linear precoding: one decision with its repair, mean of {draws} draws", header, lines)


def steps_table(scenario: Scenario, repeats: int) -> str:
    """Return the cost of a step in steps of Pendulum-v1."""
    runners = {"Pendulum-v1": single_runner("Pendulum-v1", 6400)}
    for qos, each in _scenarios(scenario).items():
        runners[f"{_ID}, {qos}"] = single_runner(_ID, 3200, scenario=each)
    runners["with raw channels"] = single_runner(_ID, 3200, scenario=each, observation="channels")
    runners["with control='ris'"] = single_runner(_ID, 1600, scenario=each, control="ris")
    runners["vector of 256, one thread"] = vector_runner(256, 2, scenario=each, threads=1)
    seconds = seconds_per_step(runners, repeats)
    lines = [(name, f"{1e6 * step:.1f}", f"{step / seconds['Pendulum-v1']:.2f}") for name, step in seconds.items()]
    return table_text("Linear precoding: one instance's step", ("environment", "µs", "Pendulum steps"), lines)


def _stepping(scenario: Scenario) -> Runner:
    return vector_runner(32, 1, scenario=scenario, threads=1)


def _solving(scenario: Scenario) -> Runner:
    instances = [scenario.draw(held_out_seed("benchmark", draw)) for draw in range(4)]
    return lambda: len([solve(instance, "direct") for instance in instances])


def _made_and_run(make: Callable[[Scenario], Runner], scenario: Scenario) -> int:
    return make(scenario)()


def scaling_table(scenario: Scenario, repeats: int) -> str:
    """Return how time and memory grow with ten times the surface's elements."""
    small = next(iter(_scenarios(scenario).values()))
    sizes = {"small": small, "large": small.changed(ris_elements=10 * small.ris_elements)}
    lines = []
    for name, make in {"a step in a vector of 32": _stepping, "direct": _solving}.items():
        before, after = seconds_per_step({size: make(each) for size, each in sizes.items()}, repeats).values()
        least, most = (peak_bytes(partial(_made_and_run, make, each)) for each in sizes.values())
        lines.append(
            (name, f"{1e3 * after:.3f}", f"{after / before:.1f}×", f"{most / 1e6:.1f}", f"{most / least:.1f}×")
        )
    title = f"Linear precoding with N = {sizes['large'].ris_elements}, against a tenth of it"
    return table_text(title, ("work", "ms", "growth", "peak MB", "growth"), lines)
