"""The tracking rule that follows the directions in the agent's observation, with no network."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from risdfrc.baselines.gradient_gains import FOLLOW_GAINS
from risdfrc.design import Design
from risdfrc.envs.observations.motion import MOTION_ROWS
from risdfrc.envs.rollout import track
from risdfrc.envs.task import TRACKING
from risdfrc.instance import Instance

INTERFACE = replace(TRACKING, observation="motion")


def follow_rule(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return the sum of the directions times their gains, for one observation or a batch."""
    table = observation.reshape(*observation.shape[:-1], MOTION_ROWS.rows, -1)
    return (gains @ table[..., : len(gains), :]).clip(-1, 1)


def follow_gains(_instance: Instance, states: np.ndarray) -> np.ndarray:
    """Return the rule's gains for each row of states: always the same."""
    return np.tile(FOLLOW_GAINS, (len(states), 1))


def track_follow(pulses: Sequence[Instance], seed: int) -> list[Design]:
    """Play the rule with its tuned gains."""
    interface = replace(INTERFACE, episode_steps=len(pulses) - 1)
    return track(partial(follow_rule, np.array(FOLLOW_GAINS, np.float32)), pulses, interface, seed)
