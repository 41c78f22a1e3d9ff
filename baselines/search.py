"""The rules that search for a target without learning.

They differ only in their soundings. All end with the design that is best for the posterior. The defaults of
their options come from ``tools/tune_search.py``, on training draws.
"""

from collections.abc import Callable

import numpy as np

from risdfrc.design import SolverOutput
from risdfrc.envs.search.beams import SCORED, aim, tempered
from risdfrc.envs.search.posterior import Belief, likeliest_sector
from risdfrc.envs.search.rollout import SealedEnv, Search
from risdfrc.envs.search.task import SearchInterface

Sounding = Callable[[Belief, int], np.ndarray]
"""From the belief and the number of pulses sent so far to the next pulse's M + N phases, in radians."""

_ROUNDS = 30  # Three times those of the environment's compact action; most ascents converge before.
# In beamwidths, from a focus to the whole prior. The ascent finds only the optimum nearest to its start.
_FINAL_WIDTHS = (0.5, 3.0, 8.0, np.inf)


def _aimed(belief: Belief, weights: np.ndarray, width: float, threshold: float) -> tuple[float, np.ndarray]:
    """Return the utility and the phases of an ascent from the heaviest sector of this width."""
    phases = np.empty(len(belief.direct) + len(belief.ris))
    first, end, _ = likeliest_sector(belief.bearings, weights, float(width))
    return aim(belief, weights, first, end, float(threshold), _ROUNDS, phases), phases


def _final_phases(belief: Belief) -> np.ndarray:
    """Return the phases with the highest mean score under the posterior, of several ascents."""
    ascents = [_aimed(belief, belief.posterior, width, SCORED) for width in _FINAL_WIDTHS]
    return max(ascents, key=lambda ascent: ascent[0])[1]


def _play(search: Search, sounding: Sounding) -> SolverOutput:
    env = SealedEnv(search, SearchInterface(action="phases"))
    env.reset()
    for sent in range(search.pulses):
        env.step(sounding(env.belief, sent) / np.pi)
    env.step(_final_phases(env.belief) / np.pi)
    return SolverOutput(env.design, search.pulses + 1, "episode ended")


def search_random_probes(search: Search, seed: int) -> SolverOutput:
    """Sound with uniformly random RIS phases, and the beam on the RIS."""
    generator = np.random.default_rng(seed)

    def sounding(belief: Belief, _sent: int) -> np.ndarray:
        return np.r_[-np.angle(belief.at_station[0]), generator.uniform(-np.pi, np.pi, len(belief.ris))]

    return _play(search, sounding)


def search_beam_sweep(search: Search, seed: int, *, coverage: float = 0.8, threshold: float = 1.7) -> SolverOutput:
    """Sound neighbouring sectors of equal width in turn, whatever the echoes.

    Args:
        search: The episode.
        seed: Not used.
        coverage: The sum of the sectors' widths over the width of the prior. Below 1 the sweep leaves gaps, and
            above 1 its sectors overlap.
        threshold: Of the beamformer that lights a sector.
    """

    def sounding(belief: Belief, sent: int) -> np.ndarray:
        bearings = belief.bearings
        span = bearings[-1] - bearings[0]
        half_width = coverage * span / search.pulses / 2
        centres = np.linspace(bearings[0], bearings[-1], 2 * search.pulses + 1)[1::2]
        distances = np.abs(bearings - centres[sent])
        inside = distances <= max(half_width, distances.min())
        return _aimed(belief, inside.astype(float), np.inf, threshold)[1]

    return _play(search, sounding)


def search_thompson(search: Search, seed: int) -> SolverOutput:
    """Focus each sounding on one place that is drawn from the posterior."""
    generator = np.random.default_rng(seed)

    def sounding(belief: Belief, _sent: int) -> np.ndarray:
        drawn = generator.multinomial(1, belief.posterior).astype(float)
        return _aimed(belief, drawn, np.inf, SCORED)[1]

    return _play(search, sounding)


def search_bayes(
    search: Search,
    seed: int,
    *,
    width: float = 3.0,
    first_threshold: float = 6.5,
    last_threshold: float = 6.3,
    exponent: float = 0.84,
) -> SolverOutput:
    """Sound with the beam that is likeliest to detect the target, under the posterior.

    Args:
        search: The episode.
        seed: Not used.
        width: In beamwidths. The ascent starts from the likeliest sector of this width.
        first_threshold: The detector's in the first sounding. It moves geometrically to that of the last.
        last_threshold: That of the last.
        exponent: The power of the posterior that weights the places. Below 1 the rule explores more.
    """
    thresholds = np.geomspace(first_threshold, last_threshold, search.pulses)
    return _play(search, lambda belief, sent: _aimed(belief, tempered(belief, exponent), width, thresholds[sent])[1])
