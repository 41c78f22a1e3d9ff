"""The rule that follows the directions in the agents' observation, for the agents' steps, with no network."""

from functools import partial

import numpy as np

from risdfrc.design import SolverOutput
from risdfrc.envs.observations import linear_features as rows
from risdfrc.envs.observations.prices import DIRECTIONS, IS_RIS, PRICE_ROWS, TIME
from risdfrc.envs.rollout import play
from risdfrc.envs.task import Interface
from risdfrc.instance import Instance

GAINS = {
    "ci": [
        [2.61, 0.79, 0.08, -0.29, -0.07, 1.45, 0.83],
        [1.58, 0.35, 1.3, 0.4, 0.33, 0.59, 0.62],
        [0.19, 0.66, 0.33, 0.21, 0.44, 0.51, 1.2],
        [0.16, -0.18, 0.69, 0.59, -0.1, 0.66, 0.22],
    ],
    "mmse": [
        [2.26, 0.62, -0.02, -0.04, -0.26, 1.21, 0.73],
        [1.04, -0.06, 1.01, 0.44, -0.04, -0.29, 0.36],
        [0.81, -0.05, -0.15, 0.01, 0.06, 0.45, 0.95],
        [0.11, 0.08, 0.66, 0.32, 0.2, -0.32, -0.07],
    ],
    "zf": [
        [1.77, 0.79, 0.31, 0.13, -0.29, 1.27, 0.85],
        [1.43, -0.07, 0.96, 0.2, 0.04, 0.45, 0.1],
        [0.97, 0.85, -0.21, -0.13, 0.86, 0.08, 1.07],
        [0.05, 0.27, 1.45, 0.12, -0.14, 0.08, 0.06],
    ],
    "none": [
        [2.43, 0.26, -0.23, -0.2, -0.06, 1.42, 0.54],
        [1.0, -0.24, 0.91, 0.46, 0.43, -0.01, 0.69],
        [0.8, 0.34, 0.2, 0.46, 0.0, 0.76, 1.15],
        [0.67, -0.34, 0.66, 0.24, -0.13, 0.06, 0.28],
    ],
    "levels": [
        [1.83, 1.1, 0.25, -0.27, -0.19, 0.87, 0.83],
        [1.71, 0.08, 0.69, 0.66, 0.85, 0.1, 0.6],
        [1.02, 0.88, -0.11, 0.64, 0.07, 0.33, 1.8],
        [0.92, -0.06, 0.08, -0.22, 0.53, 0.1, 0.5],
    ],
    "crowded": [
        [2.02, 0.47, 1.32, 0.5, -0.37, 0.65, 0.16],
        [1.99, -1.29, -0.26, 1.02, -0.21, -0.06, -0.01],
        [1.37, 0.78, -0.03, -0.64, 0.29, 0.53, 0.97],
        [0.18, -0.42, 0.64, 0.15, 0.73, -0.03, -0.31],
    ],
    "shadowed": [
        [2.05, 0.43, 0.43, -0.03, 0.44, 1.27, 1.08],
        [0.8, 0.28, 1.13, 0.5, -0.39, -0.37, 0.19],
        [0.3, 0.44, -0.6, 0.03, 0.15, 0.74, 0.64],
        [0.01, -0.0, 1.75, -0.21, -0.84, -0.01, -0.66],
    ],
}
FOLLOW_GAINS = [1.11, -0.02, 0.07, -0.42, 0.13, -0.05, 0.07]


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


def gradient_weights(instance: Instance, states: np.ndarray) -> np.ndarray:
    """Return the rule's (groups, directions) gains for the (groups, states) of an instance's slots and surface."""
    gains, time = np.array(GAINS[problem_kind(instance)]), states[0, TIME]
    return ((1 - time) * gains[::2] + time * gains[1::2])[states[:, IS_RIS].astype(int)]


def solve_gradient(instance: Instance, seed: int = 0) -> SolverOutput:
    """Play the rule with the gains tuned for the instance's kind."""
    return play(partial(gradient_rule, np.array(GAINS[problem_kind(instance)], np.float32)), instance, INTERFACE, seed)


LINEAR_INTERFACE = Interface(episode_steps=48)
LINEAR_DIRECTIONS = [
    rows.PRICED_STEP,
    rows.PRICED_SLOPE,
    rows.RADAR_STEP,
    rows.RADAR_SLOPE,
    rows.USERS_STEP,
    rows.COMMON_SLOPE,
    rows.LAST_ACTION,
]
LINEAR_GAINS = {
    "sinr": [
        [1.06, 0.1, -0.07, -0.04, 0.07, 0.06, 0.19],
        [1.11, 0.04, -0.09, -0.07, -0.2, 0.52, 0.34],
        [0.53, 0.44, 0.22, 0.07, 0.12, 0.04, 0.82],
        [0.17, -0.07, 0.03, -0.06, -0.07, -0.12, 0.81],
    ],
    "rate": [
        [1.36, -0.33, 0.0, -0.06, -0.11, -0.3, 0.07],
        [1.04, -0.18, 0.23, 0.34, 0.38, 0.09, 0.43],
        [0.5, 0.48, 0.07, -0.25, -0.13, 0.33, 1.13],
        [0.26, 0.08, 0.0, 0.08, -0.3, -0.07, 0.63],
    ],
    "none": [
        [1.08, -0.26, 0.02, 0.02, 0.35, 0.44, 0.32],
        [0.69, 0.23, -0.49, 0.13, 0.23, -0.12, 0.72],
        [1.09, 0.05, 0.4, 0.17, -0.43, 0.2, 0.92],
        [0.62, 0.06, -0.05, 0.71, -0.01, 0.37, 0.75],
    ],
}
"""For each metric, (4, directions): the precoder's gains at the episode's start and end, then the surface's."""


def linear_gradient_rule(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return a weighted sum of the directions, for one observation or a batch."""
    table = observation.reshape(*observation.shape[:-1], rows.ROWS, -1)
    time, surface = table[..., rows.TIME, :], table[..., rows.IS_RIS, :]
    shares = np.stack([(1 - surface) * (1 - time), (1 - surface) * time, surface * (1 - time), surface * time], -2)
    return np.clip(np.sum(shares * (gains @ table[..., LINEAR_DIRECTIONS, :]), axis=-2), -1, 1)


def solve_gradient_linear(instance: Instance, seed: int = 0) -> SolverOutput:
    """Play the rule with the gains tuned for the instance's metric."""
    return play(
        partial(linear_gradient_rule, np.array(LINEAR_GAINS[instance.qos], np.float32)),
        instance,
        LINEAR_INTERFACE,
        seed,
    )
