"""The rewards that our agents train on. The environment's own reward only ever scores them.

One score for all phases drowns each phase's effect in the exploration of the others, so with the shared policy each
phase is paid for what it can answer for.
"""

import numpy as np

from risdfrc.envs import features as f
from risdfrc.envs.dynamics import FIRST_STEP_RAD, step_share
from risdfrc.envs.task import Interface

# dB per unit of a slot's beam gain, near the gains that good designs have.
_DB_PER_BEAM_GAIN = 5.0
_SURFACE_WEIGHT = 0.5
_COUNT_POWER = 8.0
_DISTANCE_POWER = 2.0
_COUNT_WEIGHT = 0.6
_DISTANCE_WEIGHT = 0.5
_KAPPA = 0.0
_LS = 0.7
_KP = 0.0
_HINGE = 0.0
_HP = 8.0
_HM = 0.1
_LATE = 0.0
_FAR = 1.5
_RIS_POWER = 1.5
_SLOT_SCALE = 1.0


def _unsquashed(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(1 - np.abs(values), 0.01)


def step_rad(step: int, interface: Interface) -> float:
    """Return the size of a relative step."""
    return FIRST_STEP_RAD * (1.0 if interface.tracking else step_share(step, interface.episode_steps))


def slot_potentials(features: np.ndarray, interface: Interface, step: float) -> np.ndarray:
    """Return each waveform phase's slot's share of the score, in dB, from features (environments, features, phases).

    The penalty comes in over the episode, so that a slot may cross violated ground on its way to a better optimum.
    """
    time = features[:, f.TIME]
    violation = _unsquashed(features[:, f.SLOT_VIOLATION])
    penalty = (
        _COUNT_WEIGHT * time**_COUNT_POWER * features[:, f.SLOT_VIOLATED]
        + _DISTANCE_WEIGHT * time**_DISTANCE_POWER * violation
    )
    penalty += (
        _HINGE * time**_HP * step * np.maximum(np.minimum(_unsquashed(features[:, f.SLOT_WORST]) / 2, 1) + _HM, 0)
    )
    return _SLOT_SCALE * (_DB_PER_BEAM_GAIN * features[:, f.SLOT_BEAM_GAIN] - interface.penalty_weight * penalty)


def element_rewards(before: np.ndarray, after: np.ndarray, first: int, step: float) -> np.ndarray:
    """Return what undoing each surface element's own turn would cost; the elements start at column ``first``.

    The cost is in SINR and in QoS, at the price at which the waveform is trading one for the other.
    """
    sinr = _unsquashed(after[:, f.SINR_SLOPE]) / 2
    qos = _unsquashed(after[:, f.QOS_SLOPE_NEAR]) / 2
    price = -(sinr[:, :first] * qos[:, :first]).sum(axis=1) / ((qos[:, :first] ** 2).sum(axis=1) + 1e-6)
    price = _LS * np.clip(price, 0, 10) + _KAPPA * step**_KP
    slope = (
        sinr[:, first:] + price[:, None] * qos[:, first:] + _FAR * _unsquashed(after[:, f.QOS_SLOPE_FAR, first:]) / 3
    )
    turn = np.pi * (after[:, f.PHASE, first:] - before[:, f.PHASE, first:])
    gain = slope * np.sin(turn) + _unsquashed(after[:, f.SINR_RADIAL, first:]) * (1 - np.cos(turn))
    return _SURFACE_WEIGHT * gain / step**_RIS_POWER
