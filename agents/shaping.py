"""The rewards that our agents train on. Each is the rise of a potential, so an episode's sum is its final score."""

import numpy as np

from risdfrc.envs.dynamics import step_share
from risdfrc.envs.features import FEATURE_COUNT, IS_RIS, SLOT_BEAM_GAIN, SLOT_VIOLATED, SLOT_VIOLATION, TIME
from risdfrc.envs.task import Interface

# dB per unit of a slot's beam gain, near the gains that good designs have.
_DB_PER_BEAM_GAIN = 5.0
# The surface's score counts for all slots at once, and is shared by many more phases.
_SURFACE_WEIGHT = 6.0
_COUNT_POWER = 4.0
_DISTANCE_POWER = 1.0
_LATE_POWER = 0.5


def phase_potentials(observations: np.ndarray, sinr_db: np.ndarray, interface: Interface) -> np.ndarray:
    """Return, as (environments, phases), the part of the score that each phase can answer for.

    A waveform phase gets its own slot's beam gain and penalty, and a surface phase the SINR that a perfect beam would
    give. One score for all would drown each phase's effect in the exploration of the others. The penalty comes in
    over the episode, so that an agent may cross violated ground on its way to a better optimum.
    """
    features = observations.reshape(len(observations), FEATURE_COUNT, -1)
    time, gain, is_ris = features[:, TIME, :1], features[:, SLOT_BEAM_GAIN], features[:, IS_RIS] > 0
    squashed = features[:, SLOT_VIOLATION]
    violation = squashed / np.maximum(1 - squashed, 0.1)
    penalty = time**_COUNT_POWER * features[:, SLOT_VIOLATED] + time**_DISTANCE_POWER * violation
    surface = sinr_db[:, None] - 10 * np.log10(gain[:, -1:] + 1e-6)
    return np.where(is_ris, _SURFACE_WEIGHT * surface, _DB_PER_BEAM_GAIN * gain - interface.penalty_weight * penalty)


def reward_scale(step: int, interface: Interface) -> float:
    """Return the factor on a step's rise in potential, which keeps the small late steps from being ignored."""
    shrinking = interface.action == "relative" and not interface.tracking
    return 1 / (3 * (step_share(step, interface.episode_steps) ** _LATE_POWER if shrinking else 1.0))
