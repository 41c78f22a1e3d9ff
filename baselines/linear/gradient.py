"""The baseline that follows the directions in the agents' observation, for the agents' 48 steps, with no network.

``python -m risdfrc.baselines.linear.gradient QOS`` tunes its gains for repaired SINR, and prints them.
"""

import sys
from functools import partial

import numpy as np

from risdfrc.baselines.evolution import climb
from risdfrc.design import Answer
from risdfrc.envs.linear import table as rows
from risdfrc.envs.rollout import play
from risdfrc.envs.task import Interface
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.feasibility import repair
from risdfrc.instance import Instance
from risdfrc.metrics import evaluate

INTERFACE = Interface(episode_steps=48)
DIRECTIONS = [
    rows.PRICED_STEP,
    rows.PRICED_SLOPE,
    rows.RADAR_STEP,
    rows.RADAR_SLOPE,
    rows.USERS_STEP,
    rows.COMMON_SLOPE,
    rows.LAST_ACTION,
]
_UNTUNED = [[1.0, 0, 0, 0, 0, 0, 0.15]] * 2 + [[0.4, 0, 0, 0, 0, 0, 0.65]] * 2
GAINS = {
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
_GENERATIONS, _SPREAD, _INSTANCES = 60, 0.12, 6


def gradient_rule(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return a weighted sum of the directions, for one observation or a batch."""
    table = observation.reshape(*observation.shape[:-1], rows.ROWS, -1)
    time, surface = table[..., rows.TIME, :], table[..., rows.IS_RIS, :]
    shares = np.stack([(1 - surface) * (1 - time), (1 - surface) * time, surface * (1 - time), surface * time], -2)
    return np.clip(np.sum(shares * (gains @ table[..., DIRECTIONS, :]), axis=-2), -1, 1)


def solve_gradient(instance: Instance, seed: int = 0) -> Answer:
    """Play the rule with the gains tuned for the instance's metric."""
    return play(partial(gradient_rule, np.array(GAINS[instance.qos], np.float32)), instance, INTERFACE, seed)


def _mean_repaired_sinr(envs: RisDfrcVectorEnv, gains: np.ndarray, seed: int) -> float:
    observations, _ = envs.reset(seed=seed)
    for _ in range(envs.task.interface.episode_steps):
        observations = envs.step(gradient_rule(gains.astype(np.float32), observations))[0]
    total = 0.0
    for env in range(envs.num_envs):
        instance = envs.instance(env)
        metrics = evaluate(instance, repair(instance, envs.design(env)))
        total += metrics.sinr_db if metrics.feasible else 0.0
    return total / envs.num_envs


def tune(qos: str) -> np.ndarray:
    """Return gains tuned on fresh draws of the metric's preset."""
    scenario = "linear-rate" if qos == "rate" else "linear"
    envs = RisDfrcVectorEnv(_INSTANCES, threads=1, scenario=scenario, qos=qos, episode_steps=INTERFACE.episode_steps)
    return climb(np.array(_UNTUNED), partial(_mean_repaired_sinr, envs), _GENERATIONS, _SPREAD)


if __name__ == "__main__":
    print(f'    "{sys.argv[1]}": {tune(sys.argv[1]).round(2).tolist()},')
