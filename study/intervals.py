"""Bootstrap intervals over instances and seeds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

_RESAMPLES = 1000
_CONFIDENCE = 0.95

Statistic = Callable[..., Any]


@dataclass(frozen=True)
class Estimate:
    """A statistic and the half-width of its 95% interval, which one score alone does not have."""

    value: float
    half_width: float | None


def interquartile_mean(scores: np.ndarray, axis: int = -1) -> Any:
    """Return the mean of the middle half."""
    return stats.trim_mean(scores, 0.25, axis=axis)


def estimate(scores: np.ndarray, statistic: Statistic = np.mean) -> Estimate:
    """Return a statistic of scores (seeds, instances), with its interval.

    Instances and seeds are resampled in turn, and the two variances added. The interval is Student's, with
    Satterthwaite's degrees of freedom: percentiles of three seeds would cover the truth far less often than they say.
    """
    scores = np.atleast_2d(scores)
    generator = np.random.default_rng(0)
    variances, freedoms = [], []
    for units in (scores, scores.T):
        count = len(units)
        if count > 1:
            batches = max(_RESAMPLES * scores.size // 2_000_000, 1)
            picks = (generator.integers(count, size=(-(-_RESAMPLES // batches), count)) for _ in range(batches))
            resampled = np.concatenate([statistic(units[pick].reshape(len(pick), -1), axis=-1) for pick in picks])
            variances.append(resampled.var() * count / (count - 1))
            freedoms.append(count - 1)
    value, variance = float(statistic(scores.ravel(), axis=-1)), sum(variances)
    if not variances or variance < 1e-24:
        return Estimate(value, 0.0 if variances else None)
    freedom = variance**2 / sum(part**2 / each for part, each in zip(variances, freedoms, strict=True))
    return Estimate(value, float(stats.t.ppf((1 + _CONFIDENCE) / 2, freedom) * variance**0.5))
