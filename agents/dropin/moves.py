"""The moves that the shared policy mixes, and the summary by which it chooses their gains.

A move is one number for each phase, made by the same rule for every phase. An action is a weighted sum of a few dozen
moves, so the policy has a few dozen things to decide, at any size.
"""

from typing import NamedTuple

import numpy as np

from risdfrc.agents.dropin.layout import Layout
from risdfrc.agents.dropin.precoder_moves import PRECODER_MOVES, add_precoder_moves
from risdfrc.agents.dropin.reading import TINY, blank_problem, energy, read_channels, receive
from risdfrc.agents.dropin.surface_moves import SURFACE_MOVES, add_surface_moves
from risdfrc.agents.dropin.waveform_moves import USER_FIGURES, WAVEFORM_MOVES, add_waveform_moves
from risdfrc.errors import InputError
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.problem import Problem, new_signals

# The summary of raw channels has these, and then the users' figures.
_TIME, _OUTWARD_GAIN, _BACK_GAIN, _LOG_ON_TARGET, _ON_TARGET, _USERS = range(6)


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
        return _USERS + USER_FIGURES, PRECODER_MOVES if layout.linear else WAVEFORM_MOVES, SURFACE_MOVES
    rows = layout.observation_size // layout.actions
    return 4 * rows, rows, rows


@inner_kernel
def _usual_gain(problem: Problem) -> float:
    """Return the mean energy of the target's row under a random surface."""
    total, g, h = energy(problem.direct_rows[0]) + TINY, problem.bs_to_ris, problem.ris_rows
    for m in range(g.shape[1]):
        for n in range(g.shape[2]):
            total += (g[0, m, n] ** 2 + g[1, m, n] ** 2) * (h[0, 0, n] ** 2 + h[1, 0, n] ** 2)
    return total


@kernel
def _write_channel_moves(
    observations: np.ndarray,
    problem: Problem,
    linear: bool,
    summaries: np.ndarray,
    waveform: np.ndarray,
    surface: np.ndarray,
) -> None:
    signals = new_signals(problem)
    for index in range(len(observations)):
        read_channels(observations[index], linear, problem, signals)
        summary, outward_gain, usual_gain = summaries[index], energy(signals.rows[0]), _usual_gain(problem)
        receive(problem, signals)
        if linear:
            on_target = add_precoder_moves(signals, waveform[index], summary[_USERS:])
        else:
            on_target = add_waveform_moves(problem, signals, waveform[index], summary[_USERS:])
        add_surface_moves(problem, signals, outward_gain, surface[index])
        summary[_TIME] = 4 * observations[index, -1] - 2
        summary[_OUTWARD_GAIN] = 2 * np.tanh(np.log(outward_gain / usual_gain) / 2)
        summary[_BACK_GAIN] = 2 * np.tanh(np.log(energy(signals.returns[0]) / usual_gain) / 2)
        summary[_LOG_ON_TARGET], summary[_ON_TARGET] = np.log(on_target + 1e-3), 2 * on_target - 1


def _channel_moves(observations: np.ndarray, layout: Layout) -> Moves:
    if not (observations.min() >= -1.001 and observations.max() <= 1.001):
        raise InputError("the shared policy reads raw channels as they are, within [−1, 1]; do not normalise them")
    count, (figures, waveform_moves, surface_moves) = len(observations), move_counts(layout)
    numbers_per_antenna = layout.columns * (2 if layout.linear else 1)
    summary = np.zeros((count, figures), np.float32)
    waveform = np.zeros((count, waveform_moves, layout.antennas, numbers_per_antenna), np.float32)
    surface = np.zeros((count, surface_moves, layout.ris_elements), np.float32)
    _write_channel_moves(observations, blank_problem(layout), layout.linear, summary, waveform, surface)
    waveform = waveform.reshape(count, waveform_moves, -1)
    return Moves(summary, waveform[..., : layout.waveform_actions], surface[..., : layout.surface_actions])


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
