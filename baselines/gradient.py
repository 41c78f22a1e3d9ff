"""The baseline that follows the directions in the agents' observation, for the agents' steps, with no network."""

from functools import partial

import numpy as np

from risdfrc.baselines.gradient_gains import GAINS
from risdfrc.design import Answer
from risdfrc.envs.observations.price_table import DIRECTIONS, IS_RIS, PRICE_ROWS, TIME
from risdfrc.envs.rollout import play
from risdfrc.envs.task import Interface
from risdfrc.instance import Instance

INTERFACE = Interface(observation="prices", episode_steps=48)
_CROWDED_USERS_PER_ANTENNA = 0.75


def gradient_rule(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return a weighted sum of the directions, for one observation or a batch.

    ``gains`` is (4, directions): the waveform's at the episode's start and end, then the surface's.
    """
    table = observation.reshape(*observation.shape[:-1], PRICE_ROWS.rows, -1)
    directions, states = table[..., :DIRECTIONS, :], table[..., DIRECTIONS:, :]
    time = states[..., TIME, :1, None]
    sums = ((1 - time) * gains[::2] + time * gains[1::2]) @ directions
    return np.where(states[..., IS_RIS, :] > 0, sums[..., 1, :], sums[..., 0, :]).clip(-1, 1)


def problem_kind(instance: Instance) -> str:
    """Return which of the tuned gains suit an instance."""
    if instance.phase_bits is not None:
        return "levels"
    if instance.qos != "ci":
        return instance.qos
    if instance.users > _CROWDED_USERS_PER_ANTENNA * instance.antennas:
        return "crowded"
    through_surface = np.sum(np.abs(instance.user_ris) ** 2 @ np.abs(instance.bs_to_ris) ** 2)
    return "shadowed" if through_surface > np.sum(np.abs(instance.user_direct) ** 2) else "ci"


def gradient_gains(instance: Instance, states: np.ndarray) -> np.ndarray:
    """Return the rule's (groups, directions) gains for the (groups, states) of an instance's slots and surface."""
    gains, time = np.array(GAINS[problem_kind(instance)]), states[0, TIME]
    return ((1 - time) * gains[::2] + time * gains[1::2])[states[:, IS_RIS].astype(int)]


def solve_gradient(instance: Instance, seed: int = 0) -> Answer:
    """Play the rule with the gains tuned for the instance's kind."""
    return play(partial(gradient_rule, np.array(GAINS[problem_kind(instance)], np.float32)), instance, INTERFACE, seed)
