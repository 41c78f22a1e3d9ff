"""The environments' time and memory, side by side and with resets counted."""

from functools import partial
from typing import Any

import numpy as np

from risdfrc.scenario import Scenario
from risdfrc.study.speed.measuring import DEFAULT_ID, peak_bytes, seconds_per_step, single_runner, vector_runner
from risdfrc.study.terminal import table_text


def steps_table(scenario: Scenario, repeats: int) -> str:
    """Return the cost of a step in steps of Pendulum-v1."""
    one, two = "vector of 256, one thread", "vector of 256, two threads"
    runners = {
        "Pendulum-v1": single_runner("Pendulum-v1", 6400),
        DEFAULT_ID: single_runner(DEFAULT_ID, 3200, scenario=scenario),
        "with raw channels": single_runner(DEFAULT_ID, 3200, scenario=scenario, observation="channels"),
        "with every effect": single_runner(DEFAULT_ID, 1600, scenario=scenario, **_EVERY_EFFECT),
        "RISDFRC-RIS-v0": single_runner("RISDFRC-RIS-v0", 640, scenario=scenario),
        "RISDFRC-Tracking-v0": single_runner("RISDFRC-Tracking-v0", 640, scenario=scenario),
        one: vector_runner(256, 2, scenario=scenario, threads=1),
        two: vector_runner(256, 2, scenario=scenario, threads=2),
    }
    seconds = seconds_per_step(runners, repeats)
    lines = [(name, f"{1e6 * each:.1f}", f"{each / seconds['Pendulum-v1']:.2f}") for name, each in seconds.items()]
    note = f"Two threads give {seconds[one] / seconds[two]:.2f}× the rate of one.\n"
    return table_text("One instance's step, resets included", ("environment", "µs", "Pendulum steps"), lines, [note])


_EVERY_EFFECT = {"phase_bits": 2, "min_amplitude": 0.2, "csi_error_db": -30, "reciprocal": True, "target_doppler": 0.1}


def scaling_table(scenario: Scenario, repeats: int) -> str:
    """Return how a vector step's cost and memory grow with ten times the size."""
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "32 environments": (32, {}),
        "ten times N": (32, {"ris_elements": 10 * scenario.ris_elements}),
        "ten times L": (32, {"samples": 10 * scenario.samples}),
        "ten times the environments": (320, {}),
    }
    makers = {
        name: partial(vector_runner, n, 1, scenario=scenario, threads=1, **more) for name, (n, more) in cases.items()
    }
    per_instance = seconds_per_step({name: make() for name, make in makers.items()}, repeats)
    seconds = np.array([per_instance[name] * count for name, (count, _) in cases.items()])
    memory = np.array([peak_bytes(partial(lambda make: make()(), make)) for make in makers.values()])
    lines = [
        (name, f"{1e3 * each:.2f}", f"{each / seconds[0]:.1f}×", f"{size / 1e6:.1f}", f"{size / memory[0]:.1f}×")
        for name, each, size in zip(cases, seconds, memory, strict=True)
    ]
    return table_text("A vector step as sizes grow", ("case", "ms", "growth", "peak MB", "growth"), lines)


def _site_like(scenario: Scenario) -> Scenario:
    """Return a site of the scenario's sizes in which every point is drawn anew and scatters, which costs the most."""
    area = {"size_m": [4, 4, 0], "rician_factor": 10}
    surface = {"position_m": [30, 8, 3], "facing": [-1, 0, 0], "columns": scenario.ris_elements}
    site = {
        "carrier_hz": 28e9,
        "bandwidth_hz": 50e6,
        "base_station": {"position_m": [0, 0, 6], "facing": [1, 0, 0], "columns": scenario.antennas},
        "surface": surface if scenario.ris_elements else None,
        "target": area | {"position_m": [24, 11, 1.5]},
        "clutter": [area | {"position_m": [20, -6, 1]}] * scenario.clutter_sources,
        "users": area | {"position_m": [12, 0, 1.5], "count": scenario.users},
    }
    return Scenario(samples=scenario.samples).changed(site=site)


def site_table(scenario: Scenario, repeats: int) -> str:
    """Return the cost of a step on a site, in steps on the paper's geometry."""
    sizes = {name: getattr(scenario, name) for name in ("antennas", "ris_elements", "users", "samples")}
    zeros = (0,) * scenario.clutter_sources
    plain = Scenario(**sizes, clutter_angles_deg=zeros, clutter_range_bins=zeros)
    lines = []
    for name, make in {
        DEFAULT_ID: lambda each: single_runner(DEFAULT_ID, 3200, scenario=each),
        "vector of 256, one thread": lambda each: vector_runner(256, 2, scenario=each, threads=1),
    }.items():
        default, site = seconds_per_step({"default": make(plain), "site": make(_site_like(scenario))}, repeats).values()
        lines.append((name, f"{1e6 * default:.1f}", f"{1e6 * site:.1f}", f"{site / default:.2f}×"))
    return table_text("A step on a site, resets included", ("environment", "default µs", "site µs", "ratio"), lines)
