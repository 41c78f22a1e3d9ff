"""The search environment's arguments, validated, and the spaces that follow from them."""

from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from risdfrc.envs.search.hypotheses import check_searchable
from risdfrc.envs.search.posterior import SUMMARY_SIZE
from risdfrc.envs.task import UnknownArgumentError, on_preset
from risdfrc.errors import InputError, checked_choice, checked_float, checked_int
from risdfrc.files.scenario_files import ScenarioLike, scenario_settings
from risdfrc.instance import Instance, sizes_text
from risdfrc.scenario import SCENARIO_NAMES, Scenario, unknown_parameter
from risdfrc.signal_model import signal_model

PRESET = "search"
"""The name of the default scenario, and of the suite that is drawn from it."""
BEAM_ACTION_SIZE = 3
CLOCK_SIZE = 2
HISTOGRAM_BINS = 128


@dataclass(frozen=True)
class SearchInterface:
    """What a policy sees and does in a search. The arguments are described in ``RisDfrcSearchEnv``."""

    observation: str = "belief"
    action: str | None = None
    """By default "beam" with ``belief``, and "phases" with ``echoes``, which then keeps no posterior."""
    pulses: int = 16
    penalty_weight: float = 20.0
    tracking: ClassVar[bool] = False

    def __post_init__(self) -> None:
        observation = checked_choice("observation", self.observation, ("belief", "echoes"))
        usual = "beam" if observation == "belief" else "phases"
        vars(self).update(
            observation=observation,
            action=checked_choice("action", usual if self.action is None else self.action, ("beam", "phases")),
            pulses=checked_int("pulses", self.pulses, 0, 4096),
            penalty_weight=checked_float("penalty_weight", self.penalty_weight, 0, 1e9),
        )

    @property
    def episode_steps(self) -> int:
        """The sounding pulses, and the design that is scored."""
        return self.pulses + 1

    @property
    def keeps_posterior(self) -> bool:
        """Whether the observation or the action needs the posterior."""
        return self.observation == "belief" or self.action == "beam"


@dataclass(frozen=True)
class SearchTask:
    """A search environment's validated arguments, which it holds as ``env.unwrapped.task``."""

    interface: SearchInterface
    scenario: Scenario
    instances: ClassVar[tuple[Instance, ...]] = ()
    """There are never given ones, since the prior is the scenario's."""

    def __post_init__(self) -> None:
        check_searchable(self.scenario)

    @property
    def sized(self) -> Scenario:
        """What the sizes are read from."""
        return self.scenario

    @property
    def controlled(self) -> range:
        """The entries of an action."""
        phases = self.scenario.antennas + self.scenario.ris_elements
        return range(BEAM_ACTION_SIZE if self.interface.action == "beam" else phases)

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        s = self.scenario
        sets_phases = self.interface.action == "phases"
        if self.interface.observation == "echoes":
            size = 4 * s.antennas * signal_model(s).columns(s) + len(self.controlled)
        else:
            size = SUMMARY_SIZE + (HISTOGRAM_BINS if sets_phases else 0)
        return CLOCK_SIZE + size + (2 * s.ris_elements * s.antennas if sets_phases else 0)

    def observation_space(self) -> spaces.Box:
        """Return the observation space."""
        return spaces.Box(-1.0, 1.0, (self.observation_size,), np.float32)

    def action_space(self) -> spaces.Box:
        """Return the action space."""
        return spaces.Box(-1.0, 1.0, (len(self.controlled),), np.float32)

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that make an environment for this task."""
        return {**asdict(self.interface), "scenario": self.scenario}

    def check_fits(self, instance: object) -> None:
        """Raise an error unless ``instance`` has the scenario's sizes and parameters."""
        if not isinstance(instance, Instance):
            raise InputError(f"expected a risdfrc.Instance, not {type(instance).__name__}")
        ours = {"the sizes": sizes_text(self.scenario), **self.scenario.physics()}
        if self.scenario.site is not None:
            del ours["clutter_range_bins"]
        theirs = {"the sizes": sizes_text(instance), **instance.physics()}
        for name, value in ours.items():
            if theirs[name] != value:
                raise InputError(
                    f"the instance has {name} {theirs[name]}, but the search's scenario has {value}; "
                    "give a draw of that scenario"
                )


def make_search_task(scenario: ScenarioLike = None, **keywords: Any) -> SearchTask:
    """Return the task for an environment's keywords: those of ``SearchInterface``, and changes to the scenario."""
    own = [entry.name for entry in fields(SearchInterface)]
    for name, value in keywords.items():
        if name == "instances":
            raise InputError("a search needs the target's distribution, which instances lack; give a scenario")
        if name == "problem":
            raise InputError("a search is scored by the radar SINR; leave problem out")
        if name not in (*own, *SCENARIO_NAMES):
            hint = unknown_parameter("search argument", name, value, [*own, *SCENARIO_NAMES, "scenario"])
            raise UnknownArgumentError(f"{hint} (unexpected keyword argument {name!r})")
    interface = SearchInterface(**{name: keywords.pop(name) for name in own if name in keywords})
    site = "site" in keywords or "site" in scenario_settings(scenario)  # It replaces the preset's geometry.
    return SearchTask(interface, on_preset(scenario, None if site else PRESET).changed(**keywords))
