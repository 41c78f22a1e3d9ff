"""The moves that the shared policy mixes, and the summary by which it chooses their gains.

A move is one number for each phase, made by the same rule for every phase. An action is a weighted sum of a few dozen
moves, so the policy has a few dozen things to decide, at any size.
"""

from typing import NamedTuple

import numpy as np

from risdfrc.agents.dropin.channel_moves import SUMMARY_FIGURES, write_channel_moves
from risdfrc.agents.dropin.layout import Layout
from risdfrc.agents.dropin.precoder_moves import PRECODER_MOVES
from risdfrc.agents.dropin.surface_moves import SURFACE_MOVES
from risdfrc.agents.dropin.waveform_moves import WAVEFORM_MOVES
from risdfrc.errors import InputError
from risdfrc.kernels.problem import MODEL, Problem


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


def _blank_problem(layout: Layout) -> Problem:
    """Return room for an observation's channels. It has no QoS metric, noise level, cross section, delay or Doppler."""
    echoes = 1 + layout.clutter_sources
    links = echoes + layout.users
    model = np.zeros(1, MODEL)
    model["echoes"], model["reciprocal"] = echoes, layout.reciprocal
    return Problem(
        bs_to_ris=np.zeros((2, layout.antennas, layout.ris_elements)),
        ris_rows=np.zeros((2, links, layout.ris_elements)),
        direct_rows=np.zeros((links, layout.antennas), complex),
        weights=np.ones((links, layout.columns), complex),
        delays=np.zeros(links, np.int64),
        radii=np.zeros(layout.users),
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
