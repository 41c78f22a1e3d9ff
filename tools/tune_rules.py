"""Tunes a rule on training draws: ``python tools/tune_rules.py KIND`` prints its weights.

A kind is ``follow``, or a key of the ``gradient`` rule's ``WEIGHTS``.
"""

import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from risdfrc import evaluate, repair
from risdfrc.baselines.gradient_rule import gradient_policy, rule_interface
from risdfrc.baselines.tracking import FOLLOW_INTERFACE, follow_rule
from risdfrc.envs.task import Interface
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.errors import checked_choice
from risdfrc.objective import objective_of
from risdfrc.signal_model import LINEAR, SYMBOL_LEVEL

PAIRS = 12  # Of antithetic trials in a generation.
_FAILURE_DB = 20.0  # About what a suite takes off for a failure.
# Half of the trials are in the suite's scenario. The others keep the rule good with tighter floors and higher SNRs.
_SUM_RATE_CHANGES: list[dict[str, Any]] = [{}, {}, {"radar_sinr_db": 9.5}, {"qos": "sinr", "user_noise_dbm": -52}]
_DOWNLINK_CHANGES: list[dict[str, Any]] = [
    {},
    {},
    {"user_noise_dbm": -80},
    {"qos": "sinr", "user_weights": (4, 2, 1, 1)},
]
# For each kind: the scenarios that it is tuned on, and the generations that it gets.
_KINDS: dict[str, tuple[list[dict[str, Any]], int]] = {
    "ci": ([{"scenario": name} for name in ("paper", "large", "blocked", "high-qos", "dense-clutter")], 80),
    "mmse": ([{"qos": "mmse"}], 40),
    "zf": ([{"qos": "zf"}], 40),
    "none": ([{"qos": "none"}], 15),
    "levels": ([{"scenario": "one-bit"}, {"scenario": "impaired"}], 40),
    "crowded": ([{"scenario": "crowded"}], 100),
    "shadowed": ([{"scenario": "shadowed"}], 100),
    "linear-sinr": ([{"scenario": "linear"}], 60),
    "linear-rate": ([{"scenario": "linear-rate"}], 60),
    "linear-none": ([{"scenario": "linear", "qos": "none"}], 60),
    "sum-rate": ([{"scenario": "sum-rate"} | each for each in _SUM_RATE_CHANGES], 60),
    "downlink": ([{"scenario": "downlink"} | each for each in _DOWNLINK_CHANGES], 60),
    "follow": ([{}], 40),
}
_SYMBOL_LEVEL_START = [
    [2.0, 0.2, 0.4, 0.0, 0.0, 1.2, 0.1],
    [1.1, 0.0, 0.5, 0.0, 0.0, 0.0, 0.1],
    [0.9, 0.7, 0.1, 0.2, 0.0, 0.1, 0.9],
    [0.2, -0.3, 0.8, 0.1, 0.0, 0.1, 0.3],
]
_LINEAR_START = [[1.0, 0, 0, 0, 0, 0, 0.15]] * 2 + [[0.4, 0, 0, 0, 0, 0, 0.65]] * 2
_RATE_STARTS = {
    "sum-rate": [[1.0, 0, 0, 0, 0, 0, 0]] * 2 + [[0.5, 0, 0, 0, 0, 0, 0.6], [0.2, 0, 0, 0, 0, 0, 0.6]],
    # A precoder that waits for the RIS drops fewer users. Such losses are too rare for the trials to find that out.
    "downlink": [[step, 0, 0, 0, 0, 0, last] for step, last in ((0.0, 0.3), (1.1, 0.65), (0.7, 0.4), (0.3, 0.7))],
}


def climb(start: list, score: Callable[[np.ndarray, int], float], generations: int, spread: float) -> np.ndarray:
    """Call ``climb_together``, where ``score(weights, seed)`` plays one trial."""
    return climb_together(start, lambda *trials: np.array(list(map(score, *trials))), generations, spread)


def climb_together(
    start: list, scores: Callable[[np.ndarray, list[int]], np.ndarray], generations: int, spread: float
) -> np.ndarray:
    """Return weights that score higher, by an evolution strategy whose antithetic trials shrink from ``spread``.

    ``scores(trials, seeds)`` plays each on the training draws of its seed. Both trials of a pair get the same ones.
    """
    weights = np.array(start, float)
    generator = np.random.default_rng(0)
    for generation in range(generations):
        trials = spread * (1 - 0.7 * generation / generations) * generator.standard_normal((PAIRS, *weights.shape))
        seeds = generator.integers(2**31, size=PAIRS).tolist()
        played = scores(np.concatenate([weights + trials, weights - trials]), 2 * seeds)
        leads = played[:PAIRS] - played[PAIRS:]
        # The root keeps one failed design from deciding a whole generation.
        leads = np.sign(leads) * np.sqrt(np.abs(leads))
        weights += np.tensordot(leads / (np.abs(leads).sum() + 1e-12), trials, 1)
    return weights


def _mean_score(batches: list[RisDfrcVectorEnv], weights: np.ndarray, seed: int) -> float:
    """Play one batch. Return the mean repaired score at its end, or in tracking the mean return."""
    envs = batches[seed % len(batches)]
    tracking = envs.task.interface.tracking
    policy = partial(follow_rule, weights) if tracking else gradient_policy(envs.task, weights)
    observations, _ = envs.reset(seed=seed)
    total = 0.0
    for _ in range(envs.task.interface.episode_steps):
        observations, rewards, *_ = envs.step(policy(observations))
        total += rewards.mean()
    if tracking:
        return total
    scores = []
    for instance, design in zip(envs.call("instance"), envs.call("design"), strict=True):
        metrics = evaluate(instance, repair(instance, design))
        failed = 0.0 if envs.task.model is LINEAR else metrics.sinr_db - _FAILURE_DB
        scores.append(objective_of(instance).score(metrics) if metrics.feasible else failed)
    return float(np.mean(scores))


def tune(kind: str) -> np.ndarray:
    """Return the weights of the ``follow`` rule, or those of ``gradient`` for a kind of instance."""
    scenarios, generations = _KINDS[checked_choice("kind", kind, _KINDS)]

    def scorer(interface: Interface, instances: int) -> Callable[[np.ndarray, int], float]:
        batches = [RisDfrcVectorEnv(instances, threads=1, **asdict(interface), **each) for each in scenarios]
        return partial(_mean_score, batches)

    if kind == "follow":
        return climb([1, 0, 0, 0, 0, 0, 0], scorer(FOLLOW_INTERFACE, 2), generations, spread=0.15)
    if kind.startswith("linear-"):
        return climb(_LINEAR_START, scorer(rule_interface(LINEAR), 6), generations, spread=0.12)
    if kind in _RATE_STARTS:
        return climb(_RATE_STARTS[kind], scorer(rule_interface(LINEAR), 12), generations, spread=0.15)
    return climb(_SYMBOL_LEVEL_START, scorer(rule_interface(SYMBOL_LEVEL), 4), generations, spread=0.25)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(f'    "{name}": {tune(name).round(2).tolist()},', flush=True)
