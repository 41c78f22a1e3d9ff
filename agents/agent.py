"""A trained policy as plain arrays, which acts without torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from risdfrc.design import Design, SolverOutput
from risdfrc.envs.observations.features import FEATURE_COUNT
from risdfrc.envs.rollout import play, task_for, track
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError
from risdfrc.instance import Instance, sizes_text


@dataclass(frozen=True, eq=False)
class Agent:
    """A deterministic policy: call it with an observation, or a batch of them, to get the action."""

    layers: tuple[tuple[np.ndarray, np.ndarray], ...]
    """Each layer's weights (outputs, inputs) and biases."""
    activation: str
    """"tanh" or "relu", between the layers."""
    squashed: bool
    """Whether the output passes through tanh; otherwise it is clipped."""
    shared: bool
    """Whether the network is applied to each phase's features, and so fits every size."""
    interface: Interface
    """The environment arguments that it was trained with."""
    precoding: str = field(default="symbol", kw_only=True)
    """The signal model that it was trained on. The other's features have other meanings."""

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        batch = observation.shape[:-1]
        inputs = FEATURE_COUNT if self.shared else self.layers[0][0].shape[1]
        if observation.shape[-1] % inputs or (not self.shared and observation.shape[-1] != inputs):
            each = " for each phase" if self.shared else ""
            raise InputError(f"the observation has {observation.shape[-1]} numbers, but the agent takes {inputs}{each}")
        values = observation.reshape(*batch, inputs, -1)
        for index, (weights, biases) in enumerate(self.layers):
            if index:
                values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
            values = weights @ values
            values += biases[:, None]
        return (np.tanh(values) if self.squashed else np.clip(values, -1, 1)).reshape(*batch, -1)

    def check_fits(self, task: Task) -> None:
        """Raise an error that says how, unless the network fits the task's signal model and sizes."""
        if task.sized.precoding != self.precoding:
            raise InputError(
                f"this agent was trained with precoding={self.precoding!r}, not {task.sized.precoding!r}; "
                "train one for that"
            )
        has = (self.layers[0][0].shape[1], len(self.layers[-1][1]))
        needs = (task.observation_size, len(task.controlled))
        if not self.shared and has != needs:
            raise InputError(
                f"this mlp agent maps {has[0]} observations to {has[1]} actions, but {sizes_text(task.sized)} has "
                f"{needs[0]} and {needs[1]}; train at this size, or with the shared policy"
            )

    def solve(self, instance: Instance, seed: int) -> SolverOutput:
        """Play one episode on the instance."""
        self.check_fits(task_for(instance, self.interface))
        return play(self, instance, self.interface, seed)

    def track(self, pulses: Sequence[Instance], seed: int) -> list[Design]:
        """Play one tracking episode."""
        self.check_fits(task_for(pulses[0], self.interface))
        return track(self, pulses, self.interface, seed)
