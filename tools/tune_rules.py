"""Tunes a rule on training draws: ``python tools/tune_rules.py KIND`` prints its weights."""

import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from risdfrc.baselines import gradient_rule as gradient
from risdfrc.baselines import tracking as follow
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.feasibility import repair
from risdfrc.metrics import evaluate

_PAIRS = 12


def climb(start: np.ndarray, score: Callable[[np.ndarray, int], float], generations: int, spread: float) -> np.ndarray:
    """Return gains that score higher, found by mirrored trials of a size that shrinks from ``spread``.

    ``score(gains, seed)`` plays the training draws of that seed. Both trials of a pair get the same ones.
    """
    gains, generator = np.array(start, float), np.random.default_rng(0)
    for generation in range(generations):
        trials = spread * (1 - 0.7 * generation / generations) * generator.standard_normal((_PAIRS, *gains.shape))
        seeds = generator.integers(2**31, size=_PAIRS).tolist()
        pairs = zip(trials, seeds, strict=True)
        rises = np.array([score(gains + trial, seed) - score(gains - trial, seed) for trial, seed in pairs])
        # The root keeps one failed design from deciding a whole generation.
        rises = np.sign(rises) * np.sqrt(np.abs(rises))
        gains += np.tensordot(rises / (np.abs(rises).sum() + 1e-12), trials, 1)
    return gains


# Tunes a rule on training draws: ``python -m risdfrc.baselines.tune_gradient KIND`` prints its gains.
#
# A kind is a key of ``GAINS``, or ``follow``.

# For each kind: the scenarios that it is tuned on, and the generations that it gets.
_KINDS: dict[str, tuple[list[dict[str, str]], int]] = {
    "ci": ([{"scenario": name} for name in ("paper", "large", "blocked", "high-qos", "dense-clutter")], 80),
    "mmse": ([{"qos": "mmse"}], 40),
    "zf": ([{"qos": "zf"}], 40),
    "none": ([{"qos": "none"}], 15),
    "levels": ([{"scenario": "one-bit"}, {"scenario": "impaired"}], 40),
    "crowded": ([{"scenario": "crowded"}], 100),
    "shadowed": ([{"scenario": "shadowed"}], 100),
}
_START = [
    [2.0, 0.2, 0.4, 0.0, 0.0, 1.2, 0.1],
    [1.1, 0.0, 0.5, 0.0, 0.0, 0.0, 0.1],
    [0.9, 0.7, 0.1, 0.2, 0.0, 0.1, 0.9],
    [0.2, -0.3, 0.8, 0.1, 0.0, 0.1, 0.3],
]
_INSTANCES = 4
# About what a suite takes off for a failure.
_FAILURE_DB = 20.0


def _repaired_sinr(batches: list[RisDfrcVectorEnv], gains: np.ndarray, seed: int) -> float:
    envs, gains = batches[seed % len(batches)], gains.astype(np.float32)
    observations, _ = envs.reset(seed=seed)
    for _ in range(envs.task.interface.episode_steps):
        observations = envs.step(gradient.gradient_rule(gains, observations))[0]
    instances = [envs.instance(env) for env in range(envs.num_envs)]
    scores = [evaluate(instance, repair(instance, envs.design(env))) for env, instance in enumerate(instances)]
    return float(np.mean([score.sinr_db - (0 if score.feasible else _FAILURE_DB) for score in scores]))


def _tracked_score(envs: RisDfrcVectorEnv, gains: np.ndarray, seed: int) -> float:
    observations, total = envs.reset(seed=seed)[0], 0.0
    for _ in range(envs.task.interface.episode_steps):
        observations, rewards, *_ = envs.step(follow.follow_rule(gains, observations))
        total += rewards.mean()
    return total


def tune(kind: str) -> np.ndarray:
    """Return the gains of the ``follow`` rule, or those of ``gradient`` for a kind of instance."""
    if kind == "follow":
        envs = RisDfrcVectorEnv(2, threads=1, **asdict(follow.INTERFACE))
        return climb(np.eye(7)[0], partial(_tracked_score, envs), 40, 0.15)
    scenarios, generations = _KINDS[kind]
    batches = [RisDfrcVectorEnv(_INSTANCES, threads=1, **asdict(gradient.INTERFACE), **each) for each in scenarios]
    return climb(np.array(_START), partial(_repaired_sinr, batches), generations, 0.25)


_UNTUNED = [[1.0, 0, 0, 0, 0, 0, 0.15]] * 2 + [[0.4, 0, 0, 0, 0, 0, 0.65]] * 2
_GENERATIONS, _SPREAD, _LINEAR_INSTANCES = 60, 0.12, 6


def _mean_repaired_sinr(envs: RisDfrcVectorEnv, gains: np.ndarray, seed: int) -> float:
    observations, _ = envs.reset(seed=seed)
    for _ in range(envs.task.interface.episode_steps):
        observations = envs.step(gradient.linear_gradient_rule(gains.astype(np.float32), observations))[0]
    total = 0.0
    for env in range(envs.num_envs):
        instance = envs.instance(env)
        metrics = evaluate(instance, repair(instance, envs.design(env)))
        total += metrics.sinr_db if metrics.feasible else 0.0
    return total / envs.num_envs


def tune_linear(qos: str) -> np.ndarray:
    """Return gains tuned on fresh draws of the metric's preset."""
    scenario = "linear-rate" if qos == "rate" else "linear"
    envs = RisDfrcVectorEnv(
        _LINEAR_INSTANCES, threads=1, scenario=scenario, qos=qos, episode_steps=gradient.LINEAR_INTERFACE.episode_steps
    )
    return climb(np.array(_UNTUNED), partial(_mean_repaired_sinr, envs), _GENERATIONS, _SPREAD)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        weights = tune_linear(name.removeprefix("linear-")) if name.startswith("linear-") else tune(name)
        print(f'    "{name}": {weights.round(2).tolist()},', flush=True)
