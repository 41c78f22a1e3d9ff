"""The rows of the ``features`` observation under linear precoding, and the room to build them."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.problem import Signals
from risdfrc.optimal.linear.lagrangian import Lagrangian

FEATURE_NAMES = (
    "priced_step",
    "priced_slope",
    "priced_radial",
    "radar_step",
    "radar_slope",
    "radar_radial",
    "users_step",
    "common_slope",
    "users_short",
    "rate_missing",
    "beam_gain",
    "price",
    "step_size",
    "last_size",
    "agreement",
    "last_action",
    "value",
    "is_ris",
    "time",
)
"""As many as for a pulse, and the last four in the same places, so that the same networks fit."""
(
    PRICED_STEP,
    PRICED_SLOPE,
    PRICED_RADIAL,
    RADAR_STEP,
    RADAR_SLOPE,
    RADAR_RADIAL,
    USERS_STEP,
    COMMON_SLOPE,
    USERS_SHORT,
    RATE_MISSING,
    BEAM_GAIN,
    PRICE,
    STEP_SIZE,
    LAST_SIZE,
    AGREEMENT,
    LAST_ACTION,
    VALUE,
    IS_RIS,
    TIME,
) = range(len(FEATURE_NAMES))
ROWS = len(FEATURE_NAMES)


class Work(NamedTuple):
    """Room to build the features of one instance."""

    table: np.ndarray
    """(rows, 2MS + N)."""
    terms: Lagrangian
    """Its ``slopes`` are (2, 2MS + N)."""
    gram: np.ndarray
    """(K, K), complex."""
    beams: np.ndarray
    """(K, M), complex: zero forcing, with a ridge."""
    moves: np.ndarray
    """(2, M, S), complex."""


@kernel
def new_work(signals: Signals) -> Work:
    """Return zeroed room for the signals' sizes."""
    (antennas, streams), users = signals.waveform.shape, len(signals.reach)
    count = 2 * antennas * streams + signals.reflection.shape[1]
    prices, numbers = np.zeros((2, users, streams), np.complex128), np.zeros((2, users))
    return Work(
        np.zeros((ROWS, count), np.float32),
        Lagrangian(prices[0], prices[1], signals.reach, numbers[0], numbers[1], np.zeros((2, count))),
        np.zeros((users, users), np.complex128),
        np.zeros((users, antennas), np.complex128),
        np.zeros((2, antennas, streams), np.complex128),
    )
