"""Algorithm 1 of the paper (DOI 10.1109/JSTSP.2022.3172788): ADMM on the moduli, MM on the objective."""

from dataclasses import dataclass, field, replace

import numpy as np

from risdfrc.design import SolverOutput
from risdfrc.errors import checked_choice, checked_int
from risdfrc.feasibility import project_reflection
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import ProblemArrays, Signals, new_signals, power
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import transmit
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.radar import decibels, mvdr_filter, radar_sinr
from risdfrc.optimal.admm_mm.initialisation import (
    Candidate,
    aimed_start,
    current_sinr,
    hardware_start,
    mended,
    paper_penalties,
    paper_start,
)
from risdfrc.optimal.admm_mm.paper_surrogate import echo_paths, majorise, quartic_at
from risdfrc.optimal.admm_mm.subproblems import (
    Engine,
    SubproblemError,
    Surrogate,
    blank_reflection_step,
    blank_waveform_step,
    bound_value,
    fill_waveform_step,
    set_reflection_objective,
    surrogate_value,
    tangent_surrogate,
    tie_reflection_to_symbols,
)
from risdfrc.optimal.admm_mm.tuned_engine import PAPER_WEIGHT, REFLECTION_WEIGHT, WAVEFORM_WEIGHT, TunedEngine

RESIDUAL_TOLERANCE = 1e-3
_PENALTY_GROWTH = 1.03


@inner_kernel
def _step(variable: np.ndarray, multiplier: np.ndarray, anchor: np.ndarray, penalty: float) -> tuple[float, float]:
    """Update the multiplier and the anchor; return the residual and the next penalty."""
    residual = 0.0
    for i in range(len(variable)):
        pull = penalty * variable[i] + multiplier[i]
        anchor[i] = pull * (1 / np.sqrt(power(pull))) if power(pull) > 0 else 1.0
        multiplier[i] += penalty * (variable[i] - anchor[i])
        residual = max(residual, power(variable[i] - anchor[i]))
    # The twins are not convex, so under a fixed ρ a variable can circle its twin for ever.
    if residual >= RESIDUAL_TOLERANCE**2:
        penalty *= _PENALTY_GROWTH
    for i in range(len(variable)):
        anchor[i] -= multiplier[i] * (1 / penalty)
    return np.sqrt(residual), penalty


class Split:
    """One variable's constant-modulus twin and multiplier: y and μ₁ for x, ϕ and μ₂ for φ, at modulus one."""

    def __init__(self, start: np.ndarray, penalty: float) -> None:
        self.anchor = start.flatten()
        """The twin less the multiplier over ρ, where the augmented Lagrangian pulls the variable."""
        self.penalty = penalty
        """ρ, in these units."""
        self.residual = 0.0
        """The variable's largest distance from its twin."""
        self._multiplier = np.zeros(start.size, complex)

    def update(self, variable: np.ndarray) -> None:
        """Take the twin's step and the dual step."""
        self.residual, self.penalty = _step(variable.ravel(), self._multiplier, self.anchor, self.penalty)


_MAX_BACKTRACKS = 40
_CURVATURE_DECAY = 0.8


class WaveformBlock:
    """x with α, y and μ₁."""

    def __init__(self, problem: ProblemArrays, signals: Signals, penalty: float, engine: Engine) -> None:
        self.split = Split(signals.waveform, penalty)
        self._engine, self._step = engine, blank_waveform_step(problem)

    def update(self, problem: ProblemArrays, signals: Signals) -> float:
        """Move signals that ``radar_sinr`` has seen; return their new SINR."""
        fill_waveform_step(problem, signals, mvdr_filter(signals), self.split.anchor, self.split.penalty, self._step)
        signals.waveform[:] = self._engine(self._step)
        self.split.update(signals.waveform)
        transmit(problem, signals)
        return radar_sinr(signals)


class ReflectionBlock:
    """φ, ϕ and μ₂."""

    def __init__(
        self, problem: ProblemArrays, signals: Signals, penalty: float, engine: Engine, curvature: str
    ) -> None:
        self._phi = signals.reflection[0] + 1j * signals.reflection[1]
        self.split, self._engine = Split(self._phi, penalty), engine
        self._step, self._user_paths = blank_reflection_step(problem)
        self._paper_paths = echo_paths(problem) if curvature == "paper" else None
        self._curvature = penalty

    def update(self, problem: ProblemArrays, signals: Signals) -> float:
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
        self,
        problem: ProblemArrays,
        signals: Signals,
        receive_filter: np.ndarray,
        surrogate: Surrogate,
        least_rise: float,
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


_WINDOW = 10
_STALL_WINDOW = 100
_SINR_TOLERANCE_DB = 0.002


@dataclass
class _Run:
    """The settings of a solve, and the SINR in dB after each of its iterations."""

    start: str
    engine: str
    curvature: str
    max_iterations: int
    history: list[float] = field(default_factory=list)

    @property
    def published(self) -> bool:
        """Whether the start is that of the paper's text or of its authors' code, and not ours."""
        return self.start != "round-trip"

    def new_engine(self, qos_weight: float) -> Engine:
        """Return an engine for one of the two steps."""
        if self.engine == "tuned":
            return TunedEngine(PAPER_WEIGHT if self.published else qos_weight)
        # cvxpy takes longer to import than many solves on the tuned engine take.
        from risdfrc.optimal.admm_mm.cvxpy_engine import CvxpyEngine

        return CvxpyEngine()


def _settled(history: list[float], iterations: int) -> bool:
    window = history[-iterations - 1 :]
    return len(window) > iterations and max(window) - min(window) < _SINR_TOLERANCE_DB


def _iterate(problem: ProblemArrays, signals: Signals, run: _Run, penalties: tuple[float, float], surface: bool) -> str:
    """Run the algorithm from signals that ``radar_sinr`` has seen, on the ``surface`` too or not; say why it ended."""
    blocks: list[WaveformBlock | ReflectionBlock] = []
    blocks.append(WaveformBlock(problem, signals, penalties[0], run.new_engine(WAVEFORM_WEIGHT)))
    if surface and signals.reflection.size:
        blocks.append(ReflectionBlock(problem, signals, penalties[1], run.new_engine(REFLECTION_WEIGHT), run.curvature))
    while len(run.history) < run.max_iterations:
        for block in blocks:
            sinr = block.update(problem, signals)
        run.history.append(decibels(sinr))
        if not _settled(run.history, _WINDOW):
            continue
        if max(block.split.residual for block in blocks) < RESIDUAL_TOLERANCE:
            return "converged"
        # The QoS can hold a sample inside the unit circle however large ρ grows. Repair then does the rest.
        if not run.published and _settled(run.history, _STALL_WINDOW):
            return "stalled"
    return "iteration limit"


def _improve(problem: ProblemArrays, signals: Signals, run: _Run, start: Candidate, surface: bool) -> str:
    """Iterate from a start. The iterates are not monotone, so go back to it if their end is worse once it is mended."""
    start.restore(signals)
    if start.violated.any():
        return "infeasible"
    sinr = current_sinr(problem, signals)
    # About a quarter of the objective's slope in one entry.
    penalties = sinr / (2 * signals.waveform.size), sinr / max(signals.reflection.size, 1)
    try:
        reason = _iterate(problem, signals, run, penalties, surface)
    except (SubproblemError, np.linalg.LinAlgError) as error:
        reason = f"subproblem failed: {error}"
    end = signals._replace(waveform=signals.waveform.copy(), reflection=signals.reflection.copy())
    project_reflection(problem, end)
    if mended(problem, end).rank < (0, start.sinr * (1 - 1e-4)):
        start.restore(signals)
        return f"{reason}; kept the start"
    return reason


def _as_the_paper(instance: Instance, problem: ProblemArrays, signals: Signals, run: _Run, seed: int) -> str:
    try:
        if not paper_start(problem, signals, seed, with_users=run.start == "paper"):
            return "infeasible"
        return _iterate(problem, signals, run, paper_penalties(instance, current_sinr(problem, signals)), surface=True)
    except (SubproblemError, np.linalg.LinAlgError) as error:
        return f"subproblem failed: {error}"


def solve_admm(
    instance: Instance,
    seed: int = 0,
    *,
    start: str = "round-trip",
    curvature: str | None = None,
    engine: str = "tuned",
    max_iterations: int = 1000,
) -> SolverOutput:
    """Maximise the radar SINR under the users' QoS constraints by ADMM-MM.

    Args:
        instance: Channels and parameters, for symbol-level precoding.
        seed: Seeds the random phases from which the start is searched.
        start: "round-trip" is ours: it aims at the target and meets the QoS. "authors" is that of the authors' code:
            the RIS maximises the target's channel gain less the clutter's. "paper" follows the paper's text, which
            adds the users' channel gains.
        curvature: How the φ step finds its λ: by "backtracking", the default from our start, or as the "paper" does,
            the default from the other two.
        engine: What solves the convex steps: "tuned" or "cvxpy".
        max_iterations: The limit on the iterations.

    Returns:
        The design before repair, and the SINR in dB after each iteration. If a subproblem fails, the design is the
        last good point and the stop reason says so.
    """
    start = checked_choice("start", start, ("round-trip", "authors", "paper"))
    if curvature is None:
        curvature = "backtracking" if start == "round-trip" else "paper"
    run = _Run(
        start,
        checked_choice("engine", engine, ("tuned", "cvxpy")),
        checked_choice("curvature", curvature, ("backtracking", "paper")),
        checked_int("max_iterations", max_iterations, 1, 1e9),
    )
    ideal = instance.ideal_surface or not instance.ris_elements
    problem = pack(instance if ideal else replace(instance, phase_bits=None, min_amplitude=1.0))
    signals, note = new_signals(problem), ""
    if run.published:
        reason = _as_the_paper(instance, problem, signals, run, seed)
        note = "" if ideal else "designed for an ideal surface, scored on the real one"
    else:
        reason = _improve(problem, signals, run, aimed_start(problem, signals, seed), surface=True)
        if not ideal:
            problem, note = pack(instance), "designed for an ideal surface, then fitted to the real one"
            reason = _improve(problem, signals, run, hardware_start(problem, signals, seed), surface=False)
    return SolverOutput(unpack_design(instance, signals), len(run.history), reason, tuple(run.history), note)
