"""Tunes the ``gradient`` rule for problems on training draws: ``python tools/tune_problem_rule.py linear symbol``."""

import sys
from dataclasses import asdict
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from tune_rules import PAIRS, climb_together

from risdfrc import Problem, Scenario, evaluate, repair
from risdfrc.baselines.gradient_rule import WEIGHTS, gradient_policy, rule_interface
from risdfrc.envs.vector import RisDfrcVectorEnv
from risdfrc.signal_model import SIGNAL_MODELS

_DRAWS = 2  # For each trial. A step in torch costs little more for many, so all trials of a generation form one batch.
_RADAR = Problem(maximize=lambda s: 10 * s.radar_sinr.log10())
_FAIRNESS = Problem(
    maximize=lambda s: 10 * s.user_sinr.log10(), subject_to=lambda s: {"radar": s.radar_sinr.log10() - 0.8}
)
_TWO_TARGETS = _RADAR.changed(subject_to=lambda s: {"second": s.source_sinr[:, 1].log10() - 0.3})
_SHORT = Scenario(ris_elements=32, samples=8, power_dbw=24)
# For each signal model: the problems, which take turns; the generations; the first spread; and the rule to start from.
_KINDS: dict[str, tuple[list[dict[str, Any]], int, float, str]] = {
    "linear": (
        [
            *({"problem": name} for name in ("crb", "multi-target", "beampattern", "active-ris", "secrecy")),
            {"problem": _RADAR, "scenario": "linear"},
            {"problem": _FAIRNESS, "precoding": "linear", "qos": "none", "user_noise_dbm": -52},
        ],
        49,
        0.15,
        "linear-sinr",
    ),
    "symbol": (
        [
            {"problem": _RADAR, "scenario": _SHORT},
            {"problem": _RADAR, "scenario": _SHORT, "qos": "zf"},
            {"problem": _TWO_TARGETS, "scenario": _SHORT},
            {"problem": "multi-target", "scenario": _SHORT},
        ],
        20,
        0.2,
        "ci",
    ),
}


def _mean_scores(batches: cycle, trials: np.ndarray, seeds: list[int]) -> np.ndarray:
    """Return each trial's mean repaired score on the draws of its seed, in the next problem."""
    envs = next(batches)
    policies = [gradient_policy(envs.task, weights) for weights in trials]
    observations, _ = envs.reset(seed=[seed + draw for seed in seeds for draw in range(_DRAWS)])
    for _ in range(envs.task.interface.episode_steps):
        shares = zip(policies, np.split(observations, len(trials)), strict=True)
        observations = envs.step(np.concatenate([policy(share) for policy, share in shares]))[0]
    scores = []
    for instance, design in zip(envs.call("instance"), envs.call("design"), strict=True):
        metrics = evaluate(instance, repair(instance, design))
        problem = instance.objective
        scores.append(problem.score(metrics) if metrics.feasible else problem.failure_score([instance]))
    return np.reshape(scores, (len(trials), _DRAWS)).mean(axis=1)


def tune(model: str) -> np.ndarray:
    """Return the weights for a signal model."""
    problems, generations, spread, built_in = _KINDS[model]
    interface = asdict(rule_interface(SIGNAL_MODELS[model]))
    batches = cycle([RisDfrcVectorEnv(2 * PAIRS * _DRAWS, threads=1, **interface, **each) for each in problems])
    start = [[*row, 0.5] for row in WEIGHTS[built_in]]  # The last direction is the constraint step.
    return climb_together(start, partial(_mean_scores, batches), generations, spread)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(f'    "problem-{name}": {tune(name).round(2).tolist()},', flush=True)
