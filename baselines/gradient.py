"""The baseline that follows the gradients in the agents' observation, for the agents' 32 steps, with no network."""

from functools import partial

import numpy as np

from risdfrc.baselines.gradient_gains import GAINS
from risdfrc.design import Answer
from risdfrc.envs import features as f
from risdfrc.envs.rollout import play
from risdfrc.envs.task import Interface
from risdfrc.instance import Instance

# Every feature that says which way to turn; the last action is the momentum.
DIRECTIONS = [
    f.SINR_SLOPE,
    f.SINR_SLOPE_FINE,
    f.SINR_ANGLE,
    f.QOS_SLOPE_NEAR,
    f.QOS_SLOPE_FAR,
    f.QOS_SLOPE_AHEAD,
    f.SLOT_SLOPE_NEAR,
    f.SLOT_SLOPE_FAR,
    f.SLOT_ANGLE,
    f.LAST_ACTION,
]


def gradient_rule(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return a weighted sum of the directions, for one observation or a batch.

    ``gains`` is (4, directions): the waveform's at the episode's start and end, then the surface's.
    """
    table = observation.reshape(*observation.shape[:-1], f.FEATURE_COUNT, -1)
    sums, time = gains @ table[..., DIRECTIONS, :], table[..., f.TIME : f.TIME + 1, :]
    by_group = (1 - time) * sums[..., ::2, :] + time * sums[..., 1::2, :]
    return np.clip(np.where(table[..., f.IS_RIS, :] > 0, by_group[..., 1, :], by_group[..., 0, :]), -1, 1)


def solve_gradient(instance: Instance, seed: int = 0) -> Answer:
    """Play the rule with the gains tuned for the instance's metric."""
    return play(partial(gradient_rule, np.array(GAINS[instance.qos], np.float32)), instance, Interface(), seed)
