"""Tunes the options of the search's rules on training draws: ``python tools/tune_search.py RULE EPISODES``.

One episode's score varies by some 12 dB, far more than between good options. So every episode gets options of its own,
drawn from a box, and one quadratic in their logarithms is fitted to all the scores.
"""

import sys

import numpy as np
from scipy.optimize import minimize

from risdfrc.baselines.search import search_bayes, search_beam_sweep
from risdfrc.envs.search.rollout import draw_search
from risdfrc.envs.search.task import make_search_task
from risdfrc.metrics import evaluate

RULES = {
    "beam-sweep": (search_beam_sweep, {"coverage": (0.55, 1.1), "threshold": (0.1, 3)}),
    "bayes": (
        search_bayes,
        {"width": (0.8, 4), "first_threshold": (3.5, 10), "last_threshold": (6, 20), "exponent": (0.5, 1.4)},
    ),
}


def _monomials(points: np.ndarray) -> np.ndarray:
    """Return every product of up to two coordinates of (..., options) points."""
    padded = np.insert(points, 0, 1, axis=-1)
    first, second = np.triu_indices(padded.shape[-1])
    return padded[..., first] * padded[..., second]


def tune(name: str, episodes: int) -> tuple[dict[str, float], float]:
    """Return the options at the quadratic's maximum within the box, and its value there in dB."""
    rule, box = RULES[name]
    task = make_search_task()
    low, high = np.log(list(box.values())).T

    def options(point: np.ndarray) -> dict[str, float]:
        return dict(zip(box, np.exp(low + (high - low) * (point + 1) / 2).tolist(), strict=True))

    points = np.random.default_rng(0).uniform(-1, 1, (episodes, len(box)))
    scores = []
    for index, point in enumerate(points):
        search, seed = draw_search(task.scenario, task.interface.pulses, np.random.SeedSequence(index))
        scores.append(evaluate(search.instance, rule(search, seed, **options(point)).design).sinr_db)
    fit = np.linalg.lstsq(_monomials(points), scores)[0]
    best = minimize(lambda point: -_monomials(point) @ fit, np.zeros(len(box)), bounds=[(-1, 1)] * len(box))
    return options(best.x), -best.fun


if __name__ == "__main__":
    print(*tune(sys.argv[1], int(sys.argv[2])))
