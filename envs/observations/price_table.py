"""The rows of the ``prices`` observation, and room to fill them."""

from typing import NamedTuple

import numpy as np

from risdfrc.envs.observations.steering import Steering
from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.problem import Signals

PRICE_ROWS = Steering(
    directions=("priced_turn", "radar_turn", "priced_slope", "radar_slope", "qos_slope", "common_turn", "last_action"),
    states=(
        *("beam_gain", "violation", "violated", "price"),
        *("turn_size", "last_size", "agreement", "common_size"),
        *("mean_beam_gain", "mean_violation", "top_price", "surface_share", "users_pull", "clutter_loss"),
        *("crowding", "shadow", "thin_sets", "coarseness", "amplitude_loss", "is_ris", "time"),
    ),
)
DIRECTIONS = len(PRICE_ROWS.directions)
PRICED_TURN, RADAR_TURN, PRICED_SLOPE, RADAR_SLOPE, QOS_SLOPE, COMMON_TURN, LAST_ACTION = range(DIRECTIONS)
# The states, counted from the first of them: a slot's own, any group's own, and those of the whole design.
BEAM_GAIN, VIOLATION, VIOLATED, PRICE = range(4)
TURN_SIZE, LAST_SIZE, AGREEMENT, COMMON_SIZE = range(4, 8)
MEAN_BEAM_GAIN, MEAN_VIOLATION, TOP_PRICE, SURFACE_SHARE, USERS_PULL, CLUTTER_LOSS = range(8, 14)
CROWDING, SHADOW, THIN_SETS, COARSENESS, AMPLITUDE_LOSS, IS_RIS, TIME = range(14, 21)
STATES = len(PRICE_ROWS.states)


class PriceWork(NamedTuple):
    """Room to build the table of one instance."""

    directions: np.ndarray
    """(directions, ML + N)."""
    states: np.ndarray
    """(states, L + 1): the slots, then the surface."""
    slopes: np.ndarray
    """(2, ML + N): radial and tangential derivatives."""
    levers: np.ndarray
    """(K, M), complex: how a slot's symbols move with its phases, as shares of the users' reach."""
    curvature: np.ndarray
    """(M, M), of one slot."""
    turns: np.ndarray
    """(M,), of one slot."""


@kernel
def new_price_work(signals: Signals) -> PriceWork:
    """Return zeroed room for the signals' sizes."""
    antennas, samples = signals.waveform.shape
    phases = antennas * samples + signals.reflection.shape[1]
    return PriceWork(
        np.zeros((DIRECTIONS, phases)),
        np.zeros((STATES, samples + 1)),
        np.zeros((2, phases)),
        np.zeros((len(signals.reach), antennas), np.complex128),
        np.zeros((antennas, antennas)),
        np.zeros(antennas),
    )
