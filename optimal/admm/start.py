"""Where ADMM-MM starts: a design that aims at the target and meets the QoS. Its moves ignore the clutter.

The x step cannot leave a slot's local optimum, and under a fixed waveform the QoS leaves φ almost no room to change the
users' channels. The start therefore settles both.
"""

from operator import attrgetter

import numpy as np

from risdfrc.kernels.links import update_links
from risdfrc.kernels.problem import NO_QOS, Problem, Signals
from risdfrc.kernels.surface import set_surface
from risdfrc.optimal.admm.candidates import Candidate, mended, with_best_slots
from risdfrc.optimal.admm.draw_in import draw_in, surface_phases
from risdfrc.optimal.precoder import steer
from risdfrc.optimal.round_trip import climb_on_hardware, round_trip_optima

_SURFACES = 3
_ATTEMPTS = 8
_REFINEMENTS = 8
_SETTLED = 0.005
_HOPELESS_SHARE = 0.5
_URGENCY_GROWTH = 4.0
# Where the QoS is low, a symbol at the origin misses its set by next to nothing. A margin makes that miss count.
_MARGIN_PER_ATTEMPT = 0.01


def _meet_qos(problem: Problem, signals: Signals, generator: np.random.Generator) -> Candidate:
    """Draw the signals' design into the QoS sets. Slots that stay outside start anew, and count for more."""
    antennas, samples = signals.waveform.shape
    urgency, found = np.ones(samples), []
    for attempt in range(_ATTEMPTS):
        draw_in(problem, signals, urgency, attempt * _MARGIN_PER_ATTEMPT)
        found.append(with_best_slots(problem, signals))
        violated = found[-1].violated
        if not violated.any():
            break
        urgency[violated] *= _URGENCY_GROWTH
        signals.waveform[:, violated] = np.exp(2j * np.pi * generator.random((antennas, violated.sum())))
    return max(found, key=attrgetter("rank"))


def _refined(problem: Problem, signals: Signals, generator: np.random.Generator, best: Candidate) -> Candidate:
    """Draw a candidate in again for as long as that changes it, which it does where the QoS costs much."""
    last = best
    for _ in range(_REFINEMENTS):
        best.restore(signals)
        new = _meet_qos(problem, signals, generator)
        settled = any(new.rank[0] == old.rank[0] and abs(new.sinr / old.sinr - 1) < _SETTLED for old in (best, last))
        best, last = max(best, new, key=attrgetter("rank")), new
        if settled or best.violated.mean() > _HOPELESS_SHARE:
            break
    return best


def aimed_start(problem: Problem, signals: Signals, seed: int) -> Candidate:
    """Return the best start from the highest maxima of the round-trip gain, each with the target's beam."""
    generator, found = np.random.default_rng(seed), []
    radar_only = problem.model[0]["qos"] == NO_QOS
    for surface in round_trip_optima(problem, generator)[:_SURFACES]:
        set_surface(problem, signals, surface)
        update_links(problem, signals)
        steer(problem, signals)
        found.append(mended(problem, signals) if radar_only else _meet_qos(problem, signals, generator))
    best = max(found, key=attrgetter("rank"))
    return best if radar_only else _refined(problem, signals, generator, best)


def hardware_start(problem: Problem, signals: Signals, seed: int) -> Candidate:
    """Return the best start on the problem's real surface from signals that hold a design for an ideal one.

    The surface is rounded to the hardware, and also climbs from there. If both miss the QoS, the better is drawn in.
    """
    waveform, rounded, found = signals.waveform.copy(), surface_phases(signals), []
    for surface in (rounded, climb_on_hardware(problem, rounded)):
        signals.waveform[:] = waveform
        set_surface(problem, signals, surface)
        found += [mended(problem, signals), with_best_slots(problem, signals)]
    best = max(found, key=attrgetter("rank"))
    if not best.violated.any():
        return best
    best.restore(signals)
    return max(best, _meet_qos(problem, signals, np.random.default_rng(seed)), key=attrgetter("rank"))
