"""Tunes the options of the search's rules on training draws: ``python tools/tune_search.py``.

One episode's score varies by some 12 dB, far more than between good options. So every episode gets options of its own,
drawn from a box, and one quadratic in their logarithms is fitted to all the scores. Its own maximum often lies in a
corner, where the fit is noisiest, so the options are those with the highest lower confidence bound.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from risdfrc.baselines.search import search_bayes, search_beam_sweep
from risdfrc.envs.search.rollout import draw_search
from risdfrc.envs.search.task import make_search_task
from risdfrc.metrics import evaluate

RULES: dict[str, tuple[Callable[..., Any], dict[str, tuple[float, float]]]] = {
    "beam-sweep": (search_beam_sweep, {"coverage": (0.55, 1.1), "threshold": (0.1, 3)}),
    "bayes": (
        search_bayes,
        {"width": (1.5, 6), "first_threshold": (4, 12), "last_threshold": (4, 14), "exponent": (0.5, 1.4)},
    ),
}
_EPISODES = {"bayes": 8000, "beam-sweep": 2000}  # The fit is then good to some 0.3 dB.


def _monomials(points: np.ndarray) -> np.ndarray:
    """Return every product of up to two coordinates of (..., options) points."""
    padded = np.insert(points, 0, 1, axis=-1)
    first, second = np.triu_indices(padded.shape[-1])
    return padded[..., first] * padded[..., second]


def tune(name: str, episodes: int) -> tuple[dict[str, float], float]:
    """Return the best options within the box, and the quadratic's value there in dB."""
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
    terms = _monomials(points)
    fit = np.linalg.lstsq(terms, scores)[0]
    covariance = np.var(scores - terms @ fit) * np.linalg.inv(terms.T @ terms)
    lower_bounds = terms @ fit - 2 * np.sqrt(np.sum(terms @ covariance * terms, axis=1))
    best = lower_bounds.argmax()
    return options(points[best]), float(terms[best] @ fit)


if __name__ == "__main__":
    for rule_name, count in _EPISODES.items():
        print(rule_name, *tune(rule_name, count), flush=True)
