"""The one scoring of a design."""

from dataclasses import dataclass

import numpy as np

from risdfrc.design import Design
from risdfrc.feasibility import project
from risdfrc.instance import Instance
from risdfrc.kernels.links import propagate
from risdfrc.kernels.packing import pack_design
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.qos import violations
from risdfrc.kernels.radar import decibels, mvdr_filter, radar_sinr
from risdfrc.physics import watts

MODULUS_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Metrics:
    """How good a design is. The SINR of an infeasible design is not attainable: never report it as a result."""

    sinr_db: float
    """The radar SINR behind the MVDR filter."""
    feasible: bool
    """Whether no symbol is violated and the hardware can make the design."""
    violated_symbols: int
    """How many of the K·L symbols lie more than 1e-3·σ√Γ outside their set."""
    modulus_error: float
    """The largest relative distance of a sample or a coefficient from what the hardware makes of its phase."""


def propagated(instance: Instance, design: Design) -> tuple[Problem, Signals]:
    """Return the problem, and the design's signals on the true channels."""
    problem, signals = pack_design(instance, design)
    propagate(problem, signals)
    return problem, signals


def evaluate(instance: Instance, design: Design) -> Metrics:
    """Score a design exactly as given, on the true channels."""
    problem, signals = propagated(instance, design)
    sinr_db = decibels(radar_sinr(signals))
    violated = violations(problem, signals)[0]
    waveform, reflection = signals.waveform.copy(), signals.reflection.copy()
    project(problem, signals)
    surface_errors = np.hypot(*(reflection - signals.reflection)) / np.hypot(*signals.reflection)
    error = float(max(np.abs(waveform - signals.waveform).max(), surface_errors.max(initial=0)))
    return Metrics(sinr_db, violated == 0 and error <= MODULUS_TOLERANCE, violated, error)


def receive_filter(instance: Instance, design: Design) -> np.ndarray:
    """Return the MVDR filter W, complex (M, L), scaled so that Σ conj(W)·echo is 1 for a target of amplitude 1."""
    _, signals = propagated(instance, design)
    sinr = radar_sinr(signals)
    scale = np.sqrt(instance.target_rcs / watts(instance.radar_noise_dbm)) / sinr
    return scale * mvdr_filter(signals)


def received_symbols(instance: Instance, design: Design) -> np.ndarray:
    """Return the users' noise-free signals over σ√Γ·s, complex (K, L): each belongs at 1."""
    return propagated(instance, design)[1].received[-instance.users :]
