"""The deterministic part of ``SharedPolicy``: its directions, and its network as plain arrays."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from risdfrc.agents.agent import Agent
from risdfrc.agents.dropin.channel_directions import (
    PRECODER_MOVES,
    SUMMARY_FIGURES,
    SURFACE_MOVES,
    WAVEFORM_MOVES,
    write_channel_moves,
)
from risdfrc.agents.dropin.layout import Layout, layout_of
from risdfrc.design import Design, SolverOutput
from risdfrc.envs.rollout import play, task_for, track
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError, checked_int
from risdfrc.files.array_files import Arrays, scalar
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import MODEL, ProblemArrays
from risdfrc.scenario import Scenario

# The moves that the shared policy mixes, and the summary by which it chooses their gains.
#
# A move is one number for each phase, made by the same rule for every phase. An action is a weighted sum of a few dozen
# moves, so the policy has a few dozen things to decide, at any size.


class Moves(NamedTuple):
    """What a batch of B observations offers."""

    summary: np.ndarray
    """(B, figures)."""
    waveform: np.ndarray
    """(B, moves, the waveform's actions)."""
    surface: np.ndarray
    """(B, moves, the surface's actions)."""

    def mixed(self, gains: np.ndarray) -> np.ndarray:
        """Return the (B, actions) sums for the (B, all moves) gains, the waveform's first."""
        count = self.waveform.shape[1]
        return np.hstack(
            [(gains[:, None, :count] @ self.waveform)[:, 0], (gains[:, None, count:] @ self.surface)[:, 0]]
        )


def move_counts(layout: Layout) -> tuple[int, int, int]:
    """Return the number of figures in the summary, of the waveform's moves, and of the surface's."""
    if layout.interface.observation == "channels":
        return SUMMARY_FIGURES, PRECODER_MOVES if layout.linear else WAVEFORM_MOVES, SURFACE_MOVES
    rows = layout.observation_size // layout.actions
    return 4 * rows, rows, rows


def _blank_problem(layout: Layout) -> ProblemArrays:
    """Return room for an observation's channels. It has no QoS metric, noise level, cross section, delay or Doppler."""
    echoes = 1 + layout.clutter_sources
    links = echoes + layout.users
    model = np.zeros(1, MODEL)
    model["echoes"], model["reciprocal"] = echoes, layout.reciprocal
    return ProblemArrays(
        bs_to_ris=np.zeros((2, layout.antennas, layout.ris_elements)),
        ris_rows=np.zeros((2, links, layout.ris_elements)),
        direct_rows=np.zeros((links, layout.antennas), complex),
        weights=np.ones((links, layout.columns), complex),
        delays=np.zeros(links, np.int64),
        radii=np.zeros(layout.users),
        sinr_targets=np.zeros(layout.users),
        model=model,
    )


def _channel_moves(observations: np.ndarray, layout: Layout) -> Moves:
    if not (observations.min() >= -1.001 and observations.max() <= 1.001):
        raise InputError("the shared policy reads raw channels as they are, within [−1, 1]; do not normalise them")
    count, (figures, waveform_moves, surface_moves) = len(observations), move_counts(layout)
    numbers_per_antenna = layout.columns * (2 if layout.linear else 1)
    summary = np.zeros((count, figures), np.float32)
    waveform = np.zeros((count, waveform_moves, layout.antennas, numbers_per_antenna), np.float32)
    surface = np.zeros((count, surface_moves, layout.ris_elements), np.float32)
    write_channel_moves(observations, _blank_problem(layout), layout.linear, summary, waveform, surface)
    flat = waveform.reshape(count, waveform_moves, -1)
    return Moves(summary, flat[..., : layout.waveform_actions], surface[..., : layout.surface_actions])


def _table_moves(observations: np.ndarray, layout: Layout) -> Moves:
    """Each row of the table is a move. The summary has the rows' means, and those of their sizes."""
    table = observations.reshape(len(observations), -1, layout.actions)
    parts = [np.ascontiguousarray(part) for part in np.split(table, [layout.waveform_actions], axis=2)]
    figures = []
    for part in parts:
        weights = np.full(part.shape[2], 2 / max(part.shape[2], 1), np.float32)
        figures += [part @ weights, np.abs(part) @ weights]
    return Moves(np.hstack(figures), *parts)


def offered_moves(observations: np.ndarray, layout: Layout) -> Moves:
    """Return the moves of a (B, observation size) batch."""
    observations = np.require(observations, np.float32, ["C", "W"])
    if layout.interface.observation == "channels":
        return _channel_moves(observations, layout)
    return _table_moves(observations, layout)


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

    def solve(self, instance: Instance, seed: int) -> SolverOutput:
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
