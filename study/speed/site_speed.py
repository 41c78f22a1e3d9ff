"""A step on a site, beside the default's at equal sizes."""

from risdfrc.scenario import Scenario
from risdfrc.study.speed.measuring import DEFAULT_ID, seconds_per_step, single_runner, vector_runner
from risdfrc.study.terminal import table_text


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
