"""The two halves of an iteration of ADMM-MM. Each moves a variable, then its twin and its multiplier."""

import numpy as np

from risdfrc.kernels.links import transmit
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.radar import mvdr_filter, radar_sinr
from risdfrc.optimal.admm.candidates import current_sinr
from risdfrc.optimal.admm.mm_bound import bound_value
from risdfrc.optimal.admm.paper_surrogate import echo_paths, majorise, quartic_at
from risdfrc.optimal.admm.reflection_step import (
    Surrogate,
    blank_reflection_step,
    set_reflection_objective,
    surrogate_value,
    tangent_surrogate,
    tie_reflection_to_symbols,
)
from risdfrc.optimal.admm.split import Split
from risdfrc.optimal.admm.subproblem import Engine, SubproblemError
from risdfrc.optimal.admm.waveform_step import blank_waveform_step, fill_waveform_step

_MAX_BACKTRACKS = 40
_CURVATURE_DECAY = 0.8


class WaveformBlock:
    """x with α, y and μ₁."""

    def __init__(self, problem: Problem, signals: Signals, penalty: float, engine: Engine) -> None:
        self.split = Split(signals.waveform, penalty)
        self._engine, self._step = engine, blank_waveform_step(problem)

    def update(self, problem: Problem, signals: Signals) -> float:
        """Move signals that ``radar_sinr`` has seen; return their new SINR."""
        fill_waveform_step(problem, signals, mvdr_filter(signals), self.split.anchor, self.split.penalty, self._step)
        signals.waveform[:] = self._engine(self._step)
        self.split.update(signals.waveform)
        transmit(problem, signals)
        return radar_sinr(signals)


class ReflectionBlock:
    """φ, ϕ and μ₂."""

    def __init__(self, problem: Problem, signals: Signals, penalty: float, engine: Engine, curvature: str) -> None:
        self._phi = signals.reflection[0] + 1j * signals.reflection[1]
        self.split, self._engine = Split(self._phi, penalty), engine
        self._step, self._user_paths = blank_reflection_step(problem)
        self._paper_paths = echo_paths(problem) if curvature == "paper" else None
        self._curvature = penalty

    def update(self, problem: Problem, signals: Signals) -> float:
        """Move signals that ``radar_sinr`` has seen; return their new SINR."""
        receive_filter = mvdr_filter(signals)
        if self._paper_paths is None:
            surrogate = tangent_surrogate(
                problem, signals, receive_filter, self._phi, _CURVATURE_DECAY * self._curvature
            )
            least_rise = 0.1 * self.split.penalty
        else:
            surrogate = majorise(quartic_at(problem, signals, self._paper_paths), self._phi)
            least_rise = self.split.penalty
        tie_reflection_to_symbols(problem, signals, self._user_paths, self._phi, self._step)
        try:
            return self._backtrack(problem, signals, receive_filter, surrogate, least_rise)
        except SubproblemError:
            _set_reflection(signals, self._phi)
            raise

    def _backtrack(
        self, problem: Problem, signals: Signals, receive_filter: np.ndarray, surrogate: Surrogate, least_rise: float
    ) -> float:
        """Double the curvature until the surrogate holds at the new point. Not even the paper's λ holds everywhere."""
        for _ in range(_MAX_BACKTRACKS):
            set_reflection_objective(surrogate, self.split.anchor, self.split.penalty, self._step)
            phi = self._engine(self._step).flatten()
            _set_reflection(signals, phi)
            sinr = current_sinr(problem, signals)
            if bound_value(signals, receive_filter) <= surrogate_value(surrogate, phi) + 1e-6 * abs(surrogate.height):
                self._phi, self._curvature = phi, surrogate.curvature
                self.split.update(phi)
                return sinr
            surrogate = surrogate._replace(curvature=2 * surrogate.curvature + least_rise)
        raise SubproblemError("no surrogate bounds the φ step")


def _set_reflection(signals: Signals, phi: np.ndarray) -> None:
    signals.reflection[0], signals.reflection[1] = phi.real, phi.imag
