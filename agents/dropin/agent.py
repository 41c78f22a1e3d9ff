"""The shared policy as plain arrays, which acts without torch."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from risdfrc.agents.actor import Agent
from risdfrc.agents.dropin.layout import Layout, layout_of
from risdfrc.agents.dropin.moves import move_counts, offered_moves
from risdfrc.design import Answer, Design
from risdfrc.envs.rollout import play, task_for, track
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError, checked_int
from risdfrc.files.array_files import Arrays, scalar
from risdfrc.instance import Instance
from risdfrc.scenario import Scenario

KIND = "mixing"
_SIZES = [entry.name for entry in fields(Layout) if entry.name != "interface"]


@dataclass(frozen=True, eq=False)
class MixingAgent(Agent):
    """An agent whose network sets the gains of the moves that an observation offers."""

    layout: Layout
    """The sizes of the observations that it is called with: those of its training, until ``for_task`` sets others."""

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        *batch, size = np.shape(observation)
        if size != self.layout.observation_size:
            raise InputError(
                f"the observation has {size} numbers, but the agent reads {self.layout.observation_size}; "
                "for another size, call agent.for_task(env.unwrapped.task)"
            )
        moves = offered_moves(np.reshape(observation, (-1, size)), self.layout)
        values = moves.summary
        for index, (weights, biases) in enumerate(self.layers):
            if index:
                values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
            values = values @ weights.T + biases
        return np.clip(moves.mixed(values), -1, 1).reshape(*batch, -1)

    def check_fits(self, task: Task) -> None:
        """Raise an error unless the task has the observation and the signal model that the agent was trained on."""
        self.layout.check_same_weights(layout_of(task))

    def for_task(self, task: Task) -> "MixingAgent":
        """Return the same weights for the observations of an environment of other sizes."""
        self.check_fits(task)
        return replace(self, layout=layout_of(task))

    def solve(self, instance: Instance, seed: int) -> Answer:
        """Play one episode on the instance."""
        return play(self.for_task(task_for(instance, self.interface)), instance, self.interface, seed)

    def track(self, pulses: Sequence[Instance], seed: int) -> list[Design]:
        """Play one tracking episode."""
        return track(self.for_task(task_for(pulses[0], self.interface)), pulses, self.interface, seed)

    def extra_arrays(self) -> dict[str, Any]:
        """Return what is stored beside the layers."""
        sizes = asdict(self.layout)
        return {"kind": KIND} | {name: int(sizes[name]) for name in _SIZES}


def stored_mixing_agent(layers: tuple, activation: str, interface: Interface, arrays: Arrays) -> MixingAgent:
    """Return the agent of checked layers, and of what ``extra_arrays`` stored."""
    sizes: dict[str, Any] = {name: checked_int(name, scalar(arrays.get(name)), 0, 1e9) for name in _SIZES}
    layout = Layout(interface, **(sizes | {name: bool(sizes[name]) for name in ("linear", "reciprocal")}))
    # The kernels read an observation by these sizes, and check no index.
    if layout != layout_of(_task_of(layout)):
        raise InputError("its sizes contradict each other")
    figures, *counts = move_counts(layout)
    has, needs = (layers[0][0].shape[1], len(layers[-1][1])), (figures, sum(counts))
    if has != needs:
        raise InputError(f"its network maps {has[0]} figures to {has[1]} gains, but must map {needs[0]} to {needs[1]}")
    return MixingAgent(layers, activation, False, True, interface, layout)


def _task_of(layout: Layout) -> Task:
    scenario = Scenario(
        precoding="linear" if layout.linear else "symbol",
        reciprocal=layout.reciprocal,
        antennas=layout.antennas,
        ris_elements=layout.ris_elements,
        users=layout.users,
        samples=layout.columns,
        clutter_angles_deg=(0.0,) * layout.clutter_sources,
        clutter_range_bins=(0,) * layout.clutter_sources,
    )
    return Task(layout.interface, scenario)
