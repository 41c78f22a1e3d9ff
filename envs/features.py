"""The table behind the ``features`` observation: a few numbers for each phase, with one meaning at every size."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.problem import Signals

FEATURE_NAMES = (
    "sinr_slope",
    "sinr_slope_fine",
    "sinr_radial",
    "sinr_angle",
    "qos_slope_near",
    "qos_slope_far",
    "qos_slope_ahead",
    "qos_radial",
    "slot_slope_near",
    "slot_slope_far",
    "slot_angle",
    "slot_worst",
    "slot_violated",
    "slot_violation",
    "slot_beam_gain",
    "last_action",
    "phase",
    "is_ris",
    "time",
)
(
    SINR_SLOPE,
    SINR_SLOPE_FINE,
    SINR_RADIAL,
    SINR_ANGLE,
    QOS_SLOPE_NEAR,
    QOS_SLOPE_FAR,
    QOS_SLOPE_AHEAD,
    QOS_RADIAL,
    SLOT_SLOPE_NEAR,
    SLOT_SLOPE_FAR,
    SLOT_ANGLE,
    SLOT_WORST,
    SLOT_VIOLATED,
    SLOT_VIOLATION,
    SLOT_BEAM_GAIN,
    LAST_ACTION,
    PHASE,
    IS_RIS,
    TIME,
) = range(len(FEATURE_NAMES))
FEATURE_COUNT = len(FEATURE_NAMES)
# What these slopes are multiplied by before they are squashed.
SINR_SLOPE_SCALE = 2.0
QOS_SLOPE_SCALE = 3.0

TINY = 1e-150


class FeatureWork(NamedTuple):
    """Room to build the features of one instance."""

    table: np.ndarray
    """(features, ML + N)."""
    slopes: np.ndarray
    """(2, ML + N): radial and tangential derivatives."""
    slots: np.ndarray
    """(features, L); only the slot features' rows are used."""
    ahead: np.ndarray
    """(K, L), complex: where the users' symbols would land if the waveform followed the SINR's slope."""


@kernel
def new_feature_work(signals: Signals) -> FeatureWork:
    """Return zeroed room for the signals' sizes."""
    phases = signals.waveform.size + signals.reflection.shape[1]
    slots = np.zeros((FEATURE_COUNT, signals.waveform.shape[1]), np.float32)
    ahead = np.zeros((len(signals.reach), signals.waveform.shape[1]), np.complex128)
    return FeatureWork(np.zeros((FEATURE_COUNT, phases), np.float32), np.zeros((2, phases)), slots, ahead)


@inner_kernel
def squash(value: float) -> float:
    return value / (1 + abs(value))


@inner_kernel
def rough_angle(real: float, imag: float) -> float:
    """Return a stand-in for atan2/π that agrees with it on the axes and diagonals."""
    half_turns = (1 - real / (abs(real) + abs(imag) + TINY)) / 2
    return half_turns if imag >= 0 else -half_turns
