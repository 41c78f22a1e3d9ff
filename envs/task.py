"""An environment's arguments, validated, and the spaces that follow from them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from risdfrc.envs.dynamics import Dynamics
from risdfrc.envs.observations.by_name import OBSERVATIONS
from risdfrc.envs.observations.contract import Observation
from risdfrc.envs.signal_models import SIGNAL_MODELS, SignalModel
from risdfrc.errors import InputError, checked_choice, checked_flag, checked_float, checked_int
from risdfrc.instance import Instance, sizes_text
from risdfrc.physics import waveform_columns
from risdfrc.scenario import Scenario

_CHOICES = {
    "control": ("joint", "ris", "waveform"),
    "observation": tuple(OBSERVATIONS),
    "action": ("relative", "absolute", "discrete"),
}


@dataclass(frozen=True)
class Interface:
    """What a policy sees and does. A policy trained with one interface is played with the same."""

    control: str = "joint"
    observation: str = "features"
    action: str = "relative"
    episode_steps: int = 32
    penalty_weight: float = 20.0
    tracking: bool = False

    def __post_init__(self) -> None:
        checked = {name: checked_choice(name, getattr(self, name), choices) for name, choices in _CHOICES.items()}
        numbers = {
            "episode_steps": checked_int("episode_steps", self.episode_steps, 1, 100_000),
            "penalty_weight": checked_float("penalty_weight", self.penalty_weight, 0, 1e9),
            "tracking": checked_flag("tracking", self.tracking),
        }
        for name, value in (checked | numbers).items():
            object.__setattr__(self, name, value)
        if self.control != "ris" and (self.tracking or self.action == "discrete"):
            raise InputError(f"{'tracking' if self.tracking else 'a discrete action'} needs control='ris'")
        if self.observation == "motion" and not self.tracking:
            raise InputError("observation='motion' follows a moving target; it needs tracking=True and control='ris'")


TRACKING = Interface(control="ris", tracking=True, episode_steps=64)


@dataclass(frozen=True)
class Task:
    """An interface, and where its instances come from: ``instances`` if there are any, otherwise the scenario."""

    interface: Interface
    scenario: Scenario
    instances: tuple[Instance, ...] = ()

    def __post_init__(self) -> None:
        for instance in self.instances:
            self.check_fits(instance)
        if self.interface.control == "ris" and self.sized.ris_elements == 0:
            raise InputError("control='ris' needs a surface, but ris_elements is 0")
        if self.interface.action == "discrete" and self.sized.phase_bits is None:
            raise InputError("action='discrete' needs a surface with phase_bits")
        if self.interface.observation not in self.model.observations:
            raise InputError(
                f"observation={self.interface.observation!r} does not suit precoding={self.sized.precoding!r}; "
                f"choose from {', '.join(self.model.observations)}"
            )

    @property
    def sized(self) -> Scenario | Instance:
        """What the sizes are read from."""
        return self.instances[0] if self.instances else self.scenario

    @property
    def model(self) -> SignalModel:
        """What the signal model decides."""
        return SIGNAL_MODELS[self.sized.precoding]

    @property
    def waveform_numbers(self) -> int:
        """How many numbers make the waveform: a pulse's ML phases, or a precoder's 2MS real and imaginary parts."""
        return self.model.numbers_per_entry * self.sized.antennas * waveform_columns(self.sized)

    @property
    def controlled(self) -> range:
        """The numbers under the agent's control, among the waveform's and then the N phases."""
        waveform, control = self.waveform_numbers, self.interface.control
        last = waveform if control == "waveform" else waveform + self.sized.ris_elements
        return range(waveform if control == "ris" else 0, last)

    @property
    def dynamics(self) -> Dynamics:
        """The kernels of the control mode."""
        return self.model.precoded if self.interface.control == "ris" else self.model.controlled

    @property
    def observation(self) -> Observation:
        """The kernels of the observation."""
        return self.model.observations[self.interface.observation]

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return self.observation.size(self.sized, len(self.controlled))

    @property
    def levels(self) -> int:
        """The number of phases that a discrete action chooses from."""
        return 2 ** (self.sized.phase_bits or 0)

    def check_fits(self, instance: object) -> None:
        """Raise an error unless ``instance`` is one of this task's sizes."""
        if not isinstance(instance, Instance):
            raise InputError(f"expected a risdfrc.Instance, not {type(instance).__name__}")
        if instance.precoding != self.sized.precoding:
            raise InputError(
                f"the instance has precoding={instance.precoding!r}, but the environment has "
                f"{self.sized.precoding!r}; make one for it with instances=[instance]"
            )
        if instance is not self.sized and sizes_text(instance) != sizes_text(self.sized):
            raise InputError(
                f"the instance has {sizes_text(instance)}, but the environment has {sizes_text(self.sized)}; "
                "make one for it with instances=[instance]"
            )

    def observation_space(self) -> spaces.Box:
        """Return the observation space."""
        return spaces.Box(-1.0, 1.0, (self.observation_size,), np.float32)

    def action_space(self) -> spaces.Space:
        """Return the action space."""
        if self.interface.action == "discrete":
            return spaces.MultiDiscrete(np.full(len(self.controlled), self.levels))
        return spaces.Box(-1.0, 1.0, (len(self.controlled),), np.float32)

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that make an environment for this task."""
        source = {"instances": self.instances} if self.instances else {"scenario": self.scenario}
        return {**asdict(self.interface), **source}
