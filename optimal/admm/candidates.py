"""Mended designs, among which ADMM-MM chooses where to start and what to answer."""

from dataclasses import dataclass

import numpy as np

from risdfrc.kernels.links import propagate, update_links
from risdfrc.kernels.mending import mend_waveform
from risdfrc.kernels.problem import NO_QOS, Problem, Signals
from risdfrc.kernels.radar import radar_sinr
from risdfrc.optimal.precoder import steer

_MENDING_ROUNDS = 4
_TURNS = np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]


def current_sinr(problem: Problem, signals: Signals) -> float:
    """Propagate the signals' design and return its SINR."""
    propagate(problem, signals)
    return radar_sinr(signals)


@dataclass(frozen=True)
class Candidate:
    """A design at modulus one."""

    waveform: np.ndarray
    reflection: np.ndarray
    violated: np.ndarray
    """(L,): the slots that miss the QoS."""
    sinr: float

    @property
    def rank(self) -> tuple[int, float]:
        """What makes one candidate better than another."""
        return -int(self.violated.sum()), self.sinr

    def restore(self, signals: Signals) -> None:
        """Put the design in the signals."""
        signals.waveform[:], signals.reflection[:] = self.waveform, self.reflection


def mended(problem: Problem, signals: Signals) -> Candidate:
    """Give the signals' waveform modulus one, and mend it."""
    signals.waveform[:] = np.exp(1j * np.angle(signals.waveform))
    update_links(problem, signals)
    violated = mend_waveform(problem, signals, _MENDING_ROUNDS)
    return Candidate(signals.waveform.copy(), signals.reflection.copy(), violated, current_sinr(problem, signals))


def with_best_slots(problem: Problem, signals: Signals) -> Candidate:
    """Mend the signals' waveform, and the target's beam at several turns; keep each slot's strongest on the target."""
    own = mended(problem, signals)
    if problem.model[0]["qos"] == NO_QOS:
        return own
    steer(problem, signals)
    waveforms, violated = [own.waveform, *(_TURNS * signals.waveform)], [own.violated]
    for waveform in waveforms[1:]:
        violated.append(mend_waveform(problem, signals._replace(waveform=waveform), 0))
    stack, missed, slots = np.array(waveforms), np.array(violated), np.arange(len(own.violated))
    best = np.where(missed, -1.0, np.abs(signals.rows[0] @ stack)).argmax(axis=0)
    signals.waveform[:] = stack[best, :, slots].T
    return Candidate(signals.waveform.copy(), own.reflection, missed[best, slots], current_sinr(problem, signals))
