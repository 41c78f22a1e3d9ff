"""The rewards that the shared policy trains on. The environment's own reward only ever scores it.

One score for all phases drowns each phase's effect in the exploration of the others, so each phase is paid for what
it can answer for: a waveform phase for its slot, and a surface element for its own turn. Features come as
(environments, features, phases).
"""

import numpy as np

from risdfrc.envs import features as f
from risdfrc.envs.dynamics import step_rad
from risdfrc.envs.task import Interface

# dB per unit of a slot's beam gain, near the gains that good designs have.
DB_PER_BEAM_GAIN = 5.0
_DISTANCE_WEIGHT = 0.5
_COUNT_WEIGHT = 6.0
_COUNT_POWER = 16.0
# How much of the QoS slope ahead stands for the users' multipliers in an element's worth.
_QOS_PRICE = 1.7
_ELEMENT_WEIGHT = 0.5


def unsquashed(values: np.ndarray) -> np.ndarray:
    """Return what ``squash`` was given, up to about 100."""
    return values / np.maximum(1 - np.abs(values), 0.01)


def _step_rad(step: int, interface: Interface) -> float:
    return step_rad(step, interface.episode_steps, interface.tracking)


def _slot_potentials(features: np.ndarray, size_rad: float) -> np.ndarray:
    """Return the beam gain less a penalty that hardens over the episode.

    Early on a slot may cross violated ground on its way to a better optimum; at the end only feasibility pays.
    """
    distance = size_rad * unsquashed(features[:, f.SLOT_VIOLATION])
    penalty = _DISTANCE_WEIGHT * distance**2 / size_rad**1.5
    penalty += _COUNT_WEIGHT * features[:, f.TIME] ** _COUNT_POWER * features[:, f.SLOT_VIOLATED]
    return DB_PER_BEAM_GAIN * features[:, f.SLOT_BEAM_GAIN] - penalty


def slot_rewards(before: np.ndarray, after: np.ndarray, step: int, interface: Interface) -> np.ndarray:
    """Return the rise in each waveform phase's slot's potential, scaled up so that the small late steps count."""
    size, next_size = _step_rad(step, interface), _step_rad(step + 1, interface)
    return (_slot_potentials(after, next_size) - _slot_potentials(before, size)) / size**0.5


def slot_discount(plain: float, interface: Interface) -> float:
    """Return the discount that undoes the growing scale of ``slot_rewards``; without it, dawdling would pay."""
    return plain * (_step_rad(1, interface) / _step_rad(0, interface)) ** 0.5


def element_rewards(before: np.ndarray, after: np.ndarray, step: int, interface: Interface) -> np.ndarray:
    """Return what undoing each surface element's own turn would cost, in SINR and in the users' QoS."""
    slope = unsquashed(after[:, f.SINR_SLOPE]) / f.SINR_SLOPE_SCALE
    slope += _QOS_PRICE * unsquashed(after[:, f.QOS_SLOPE_AHEAD]) / f.QOS_SLOPE_SCALE
    turn = np.pi * (after[:, f.PHASE] - before[:, f.PHASE])
    worth = slope * np.sin(turn) + unsquashed(after[:, f.SINR_RADIAL]) * (1 - np.cos(turn))
    return _ELEMENT_WEIGHT * worth / _step_rad(step, interface) ** 1.5
