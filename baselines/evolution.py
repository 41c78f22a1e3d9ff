"""The evolution strategy that tunes the hand-written rules."""

from collections.abc import Callable

import numpy as np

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
