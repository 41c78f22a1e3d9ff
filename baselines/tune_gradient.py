"""Tunes the gradient rule for repaired SINR: ``python -m risdfrc.baselines.tune_gradient QOS`` prints its gains."""

import sys

import numpy as np

from risdfrc.baselines.gradient import DIRECTIONS, gradient_rule
from risdfrc.envs.features import LAST_ACTION, QOS_SLOPE_NEAR, SINR_ANGLE
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.feasibility import repair
from risdfrc.metrics import evaluate

_GENERATIONS = 120
_PAIRS = 12
_INSTANCES = 6


def _mean_repaired_sinr(envs: RisDfrcVectorEnv, gains: np.ndarray, seed: int) -> float:
    observations, _ = envs.reset(seed=seed)
    for _ in range(envs.task.interface.episode_steps):
        observations = envs.step(gradient_rule(gains.astype(np.float32), observations))[0]
    instances = [envs.instance(env) for env in range(envs.num_envs)]
    scores = [evaluate(instance, repair(instance, envs.design(env))) for env, instance in enumerate(instances)]
    return float(np.mean([score.sinr_db if score.feasible else 0.0 for score in scores]))


def tune(qos: str) -> np.ndarray:
    """Climb by an evolution strategy with mirrored trials, on fresh training instances in every generation."""
    envs, generator = RisDfrcVectorEnv(_INSTANCES, threads=1, qos=qos), np.random.default_rng(0)
    gains = np.zeros((4, len(DIRECTIONS)))
    gains[:, DIRECTIONS.index(SINR_ANGLE)] = 2.0
    gains[1, DIRECTIONS.index(QOS_SLOPE_NEAR)] = 1.0
    gains[:, DIRECTIONS.index(LAST_ACTION)] = 0.3
    for generation in range(_GENERATIONS):
        spread = 0.25 * (1 - 0.7 * generation / _GENERATIONS)
        trials = spread * generator.standard_normal((_PAIRS, *gains.shape))
        seeds = generator.integers(2**31, size=_PAIRS).tolist()
        rises = np.array(
            [
                _mean_repaired_sinr(envs, gains + trial, seed) - _mean_repaired_sinr(envs, gains - trial, seed)
                for trial, seed in zip(trials, seeds, strict=True)
            ]
        )
        gains += np.tensordot(rises / (np.abs(rises).sum() + 1e-12), trials, 1)
    return gains


if __name__ == "__main__":
    print(f'    "{sys.argv[1]}": {tune(sys.argv[1]).round(2).tolist()},')
