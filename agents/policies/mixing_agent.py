"""A trained gains policy as plain arrays, which acts without torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risdfrc.agents.agent import Agent
from risdfrc.envs.observations import DIRECTION_TABLES
from risdfrc.envs.task import Interface
from risdfrc.errors import InputError, checked_choice
from risdfrc.kernels.compiled import inner_kernel, kernel

MAX_GAIN = 4.0


def centred(states: np.ndarray) -> np.ndarray:
    """Return states, most of which lie in [0, 1], as the network takes them."""
    return 2 * states - 1


@inner_kernel
def _same_states(states: np.ndarray, left: int, right: int) -> bool:
    same = True
    for row in range(len(states)):
        same &= states[row, left] == states[row, right]
    return same


@inner_kernel
def _forward(weights: Any, biases: Any, values: np.ndarray) -> None:
    """Fill each row of ``values`` after the first with the next layer's outputs."""
    for layer in range(len(weights)):
        matrix, inputs = weights[layer], values[layer]
        floor = np.float32(0.0 if layer < len(weights) - 1 else -MAX_GAIN)
        for unit in range(len(matrix)):
            total = biases[layer][unit]
            for i in range(matrix.shape[1]):
                total += matrix[unit, i] * inputs[i]
            values[layer + 1, unit] = floor if total < floor else total


@kernel
def _act(weights: Any, biases: Any, width: int, directions: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    """Write one table's action. The network runs once for each group, whose columns are equal.

    The surface's columns are neighbours, and a slot's are as far apart as the first column is from its next equal.
    """
    values, gains = np.empty((len(weights) + 1, width), np.float32), np.empty((len(out), len(directions)), np.float32)
    period = 1
    while period < len(out) and not _same_states(states, 0, period):
        period += 1
    for phase in range(len(out)):
        if phase >= period and _same_states(states, phase, phase - period):
            chosen = gains[phase - period]
        elif phase and _same_states(states, phase, phase - 1):
            chosen = gains[phase - 1]
        else:
            for row in range(len(states)):
                values[0, row] = states[row, phase]
            _forward(weights, biases, values)
            chosen = values[len(weights)]
        turn = 0.0
        for row in range(len(directions)):
            gains[phase, row] = min(chosen[row], MAX_GAIN)
            turn += gains[phase, row] * directions[row, phase]
        out[phase] = min(max(turn, -1.0), 1.0)


@dataclass(frozen=True, eq=False)
class GainAgent(Agent):
    """An agent whose network maps a phase's states to gains; the action is the sum of its directions times those."""

    @cached_property
    def _network(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...], int]:
        """The weights, the biases and the widest layer's size, as the kernel takes them."""
        weights, biases = (
            tuple(np.array(layer[part], np.float32, order="C") for layer in self.layers) for part in (0, 1)
        )
        return weights, biases, max(max(each.shape) for each in weights)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        name = self.interface.observation
        rows, directions = DIRECTION_TABLES[name].rows, len(DIRECTION_TABLES[name].directions)
        if observation.shape[-1] % rows:
            raise InputError(
                f"the observation has {observation.shape[-1]} numbers, but the agent takes {rows} for each phase; "
                f"make the environment with observation={name!r}"
            )
        tables = np.array(observation, np.float32, order="C").reshape(-1, rows, observation.shape[-1] // rows)
        actions = np.empty((len(tables), tables.shape[2]), np.float32)
        for index, table in enumerate(tables):
            _act(*self._network, table[:directions], centred(table[directions:]), actions[index])
        return actions.reshape(*observation.shape[:-1], -1)


def stored_gain_agent(layers: tuple, activation: str, interface: Interface) -> GainAgent:
    """Return the agent of layers that fit each other, or raise an error unless they fit the observation too."""
    rows = DIRECTION_TABLES[checked_choice("observation", interface.observation, tuple(DIRECTION_TABLES))]
    has, needs = (layers[0][0].shape[1], len(layers[-1][1])), (len(rows.states), len(rows.directions))
    if has != needs:
        raise InputError(f"its network maps {has[0]} states to {has[1]} gains, but must map {needs[0]} to {needs[1]}")
    return GainAgent(layers, checked_choice("activation", activation, ("relu",)), False, True, interface)
