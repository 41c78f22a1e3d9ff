"""Named, versioned sets of held-out instances."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from risdfrc.envs.task import TRACKING
from risdfrc.errors import InputError, checked_int, unknown_name
from risdfrc.files.instance_files import load_instances
from risdfrc.files.scenario_files import resolve_scenario
from risdfrc.instance import Instance
from risdfrc.scenario import Scenario
from risdfrc.streams import held_out_seed

SUITE_VERSION = 1
"""Part of every suite's random stream. A change to a suite's instances needs a new one."""
SUITE_SIZES = {
    "paper": 200,
    "zf": 100,
    "mmse": 100,
    "blocked": 100,
    "high-qos": 100,
    "dense-clutter": 100,
    "large": 100,
    "impaired": 100,
    "crowded": 100,
    "shadowed": 100,
    "one-bit": 100,
    "tracking": 20,
}
MAX_INSTANCES = 100_000
_CUSTOM_SIZE = 100


@dataclass(frozen=True, eq=False)
class Case:
    """One instance, or the pulses of one tracking episode."""

    pulses: tuple[Instance, ...]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all its data."""
        prints = [pulse.fingerprint() for pulse in self.pulses]
        return prints[0] if len(prints) == 1 else hashlib.sha256("".join(prints).encode()).hexdigest()[:20]

    @property
    def scored(self) -> tuple[Instance, ...]:
        """The instances that get a design: an episode's first pulse is only observed."""
        return self.pulses[1:] or self.pulses


@dataclass(frozen=True)
class Suite:
    """Cases under a name."""

    name: str
    cases: tuple[Case, ...]

    @property
    def first(self) -> Instance:
        """An instance that stands for the suite's sizes and metric."""
        return self.cases[0].pulses[0]

    @property
    def tracking(self) -> bool:
        """Whether the cases are episodes."""
        return len(self.cases[0].pulses) > 1


def drawn_suite(name: str, scenario: Scenario, stream: str, count: int, tracking_steps: int = 0) -> Suite:
    """Return the first ``count`` cases of a held-out stream."""
    seeds = (held_out_seed(stream, index) for index in range(count))
    if tracking_steps:
        return Suite(name, tuple(Case(scenario.draw_pulses(tracking_steps + 1, seed)) for seed in seeds))
    return Suite(name, tuple(Case((scenario.draw(seed),)) for seed in seeds))


def given_suite(name: str, instances: Sequence[Any]) -> Suite:
    """Return a suite of the given instances."""
    if not instances or not all(isinstance(instance, Instance) for instance in instances):
        raise InputError("a suite must be a name, a scenario, a file, a folder, or a list of at least one Instance")
    return Suite(name, tuple(Case((instance,)) for instance in instances))


def find_suite(suite: Any, instances: int | None = None, scenario: Any = None, tracking: bool = False) -> Suite:
    """Return the suite that a name, a scenario, a TOML file, instance files or a list of instances stands for.

    ``instances`` keeps only the first so many. ``scenario`` supplies what instance files lack. With ``tracking``, a
    scenario gives episodes.
    """
    count = None if instances is None else checked_int("instances", instances, 1, MAX_INSTANCES)
    text = os.fspath(suite).lower() if isinstance(suite, str | os.PathLike) else ""
    drawn = isinstance(suite, Scenario) or text.endswith(".toml") or (isinstance(suite, str) and text in SUITE_SIZES)
    if drawn and scenario is not None:
        raise InputError("this suite has a scenario of its own; give the suite or the scenario, not both")
    if isinstance(suite, str) and (name := suite.lower()) in SUITE_SIZES:
        steps = TRACKING.episode_steps * (name == "tracking")
        drawn_from = resolve_scenario("paper" if steps else name)
        return drawn_suite(name, drawn_from, f"suite/{name}/{SUITE_VERSION}", count or SUITE_SIZES[name], steps)
    if not isinstance(suite, Scenario | str | os.PathLike):
        return given_suite("given instances", list(suite)[:count] if isinstance(suite, Sequence) else [])
    name = "custom scenario" if isinstance(suite, Scenario) else Path(suite).resolve().name
    if isinstance(suite, Scenario) or drawn or suite == "small":
        size = count or (SUITE_SIZES["tracking"] if tracking else _CUSTOM_SIZE)
        stream = f"suite/custom/{SUITE_VERSION}"
        return drawn_suite(name, resolve_scenario(suite), stream, size, TRACKING.episode_steps * tracking)
    if os.path.exists(suite) or os.sep in os.fspath(suite) or "." in name:
        return given_suite(name, load_instances(suite, scenario and resolve_scenario(scenario))[:count])
    raise unknown_name("suite", os.fspath(suite), SUITE_SIZES)
