"""Algorithm 1 of the paper (DOI 10.1109/JSTSP.2022.3172788): ADMM on the moduli, MM on the objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from risdfrc.design import Answer
from risdfrc.errors import checked_choice, checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.links import propagate
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.problem import Problem, Signals, new_signals
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.optimal.admm.cvxpy_engine import CvxpyEngine
from risdfrc.optimal.admm.reflection_step import Paths, majorise, quartic_at, reflection_subproblem, surface_paths
from risdfrc.optimal.admm.start import initialise, paper_surfaces, round_trip_surfaces
from risdfrc.optimal.admm.subproblem import Engine, SubproblemError
from risdfrc.optimal.admm.tuned_engine import TunedEngine
from risdfrc.optimal.admm.waveform_step import waveform_subproblem

_ENGINES: dict[str, Callable[[], Engine]] = {"tuned": TunedEngine, "cvxpy": CvxpyEngine}
_SURFACES = {"round-trip": round_trip_surfaces, "paper": paper_surfaces}
_WINDOW = 10
_SINR_TOLERANCE_DB = 0.002
_RESIDUAL_TOLERANCE = 1e-3
_PENALTY_GROWTH = 1.03
_MAX_BACKTRACKS = 20


@dataclass
class Split:
    """One variable's constant-modulus twin and multiplier: y and μ₁ for x, ϕ and μ₂ for φ, at modulus one."""

    twin: np.ndarray
    multiplier: np.ndarray
    penalty: float
    """ρ, in these units."""
    residual: float = np.inf

    @property
    def anchor(self) -> np.ndarray:
        """Where the augmented Lagrangian pulls the variable."""
        return self.twin - self.multiplier / self.penalty

    def update(self, variable: np.ndarray) -> None:
        """Take the twin's step and the dual step."""
        self.twin = np.exp(1j * np.angle(self.penalty * variable + self.multiplier))
        self.multiplier = self.multiplier + self.penalty * (variable - self.twin)
        self.residual = float(np.abs(variable - self.twin).max(initial=0))


def _reflection(signals: Signals) -> np.ndarray:
    return signals.reflection[0] + 1j * signals.reflection[1]


def _sinr(problem: Problem, signals: Signals) -> float:
    propagate(problem, signals)
    return radar_sinr(signals)


def update_waveform(problem: Problem, signals: Signals, split: Split, engine: Engine) -> None:
    """Take the x and α step."""
    signals.waveform[:] = engine(waveform_subproblem(problem, signals, split.anchor, split.penalty))


def update_reflection(problem: Problem, signals: Signals, paths: Paths, split: Split, engine: Engine) -> None:
    """Take the φ step. λ₃ bounds the cubic term only locally, so the curvature doubles until the surrogate holds."""
    quartic = quartic_at(problem, signals, paths)
    surrogate = majorise(quartic, _reflection(signals))
    for _ in range(_MAX_BACKTRACKS):
        phi = engine(reflection_subproblem(problem, signals, paths, surrogate, split.anchor, split.penalty))[:, 0]
        if quartic.value(phi) <= surrogate.value(phi) + 1e-6 * abs(surrogate.height):
            signals.reflection[:] = phi.real, phi.imag
            return
        surrogate = replace(surrogate, curvature=2 * surrogate.curvature + split.penalty)
    raise SubproblemError("no surrogate bounds the φ step")


def _settled(history: list[float]) -> bool:
    window = history[-_WINDOW - 1 :]
    return len(window) > _WINDOW and max(window) - min(window) < _SINR_TOLERANCE_DB


def _iterate(
    instance: Instance, problem: Problem, signals: Signals, engine: str, limit: int, history: list[float]
) -> str:
    """Run the algorithm from the signals' design, adding to the history; return why it stopped."""
    energy = instance.amplitude**2
    penalty = _sinr(problem, signals) / (instance.samples * (instance.antennas * energy + instance.ris_elements))
    x = Split(signals.waveform.copy(), np.zeros_like(signals.waveform), penalty * energy)
    phi = Split(_reflection(signals), np.zeros(instance.ris_elements, complex), penalty, 0.0)
    x_engine, phi_engine = _ENGINES[engine](), _ENGINES[engine]()
    paths = surface_paths(problem) if instance.ris_elements else None
    while len(history) < limit:
        update_waveform(problem, signals, x, x_engine)
        x.update(signals.waveform)
        sinr = _sinr(problem, signals)
        if paths is not None:
            update_reflection(problem, signals, paths, phi, phi_engine)
            phi.update(_reflection(signals))
            sinr = _sinr(problem, signals)
        history.append(decibels(sinr))
        if max(x.residual, phi.residual) < _RESIDUAL_TOLERANCE and _settled(history):
            return "converged"
        # The twins are not convex, so under a fixed ρ a variable can circle its twin for ever.
        for split in (x, phi):
            if split.residual >= _RESIDUAL_TOLERANCE:
                split.penalty *= _PENALTY_GROWTH
    return "iteration limit"


def solve_admm(
    instance: Instance, seed: int = 0, *, start: str = "round-trip", engine: str = "tuned", max_iterations: int = 1000
) -> Answer:
    """Run ADMM-MM for an ideal surface, from the "round-trip" or the "paper" start, on the "tuned" or "cvxpy" engine.

    If a subproblem fails, the answer is the last good point and the stop reason says so.
    """
    surfaces = _SURFACES[checked_choice("start", start, _SURFACES)]
    engine, limit = checked_choice("engine", engine, _ENGINES), checked_int("max_iterations", max_iterations, 1, 1e9)
    problem = pack(instance if instance.ideal_surface else replace(instance, phase_bits=None, min_amplitude=1.0))
    signals = new_signals(problem)
    history: list[float] = []
    try:
        feasible = initialise(problem, signals, surfaces(problem, seed))
        reason = _iterate(instance, problem, signals, engine, limit, history) if feasible else "infeasible"
    except (SubproblemError, np.linalg.LinAlgError) as error:
        reason = f"subproblem failed: {error}"
    ideal = instance.ideal_surface or not instance.ris_elements
    note = "" if ideal else "designed for an ideal surface, scored on the real one"
    return Answer(unpack_design(instance, signals), len(history), reason, tuple(history), note)
