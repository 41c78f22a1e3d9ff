"""Where ADMM-MM starts."""

from collections.abc import Callable, Iterator

import numpy as np

from risdfrc.kernels.links import update_links
from risdfrc.kernels.problem import NO_QOS, Problem, Signals
from risdfrc.kernels.qos import QOS_TOLERANCE
from risdfrc.kernels.surface import set_surface
from risdfrc.optimal.admm.cvxpy_engine import most_reliable_waveform
from risdfrc.optimal.admm.waveform_step import symbol_constraints
from risdfrc.optimal.precoder import steer
from risdfrc.optimal.round_trip import round_trip_start

Surfaces = Callable[[Problem, int], Iterator[np.ndarray]]


def channel_gain_start(problem: Problem, seed: int) -> np.ndarray:
    """Return the paper's start: the phases that maximise the target's and the users' gains less the clutter's."""
    link, rows = (planes[0] + 1j * planes[1] for planes in (problem.bs_to_ris, problem.ris_rows))
    signs = np.ones(len(rows))
    signs[1 : problem.model[0]["echoes"]] = -1
    if problem.model[0]["qos"] == NO_QOS:
        signs[problem.model[0]["echoes"] :] = 0
    # With this much of ‖φ‖² added the objective is convex, so turning φ to its gradient never lowers it.
    shift = (np.abs(rows[signs < 0]) ** 2 @ np.sum(np.abs(link) ** 2, axis=0)).sum()
    phi = np.exp(1j * np.random.default_rng(seed).uniform(-np.pi, np.pi, rows.shape[1]))
    for _ in range(2000):
        effective = problem.direct_rows + (rows * phi) @ link.T
        gradient = signs @ (rows.conj() * (effective @ link.conj()))
        previous, phi = phi, np.exp(1j * np.angle(gradient + shift * phi))
        if np.abs(phi - previous).max(initial=0) < 1e-4:
            break
    return np.angle(phi)


def paper_surfaces(problem: Problem, seed: int) -> Iterator[np.ndarray]:
    """Yield the start as the paper gives it."""
    yield channel_gain_start(problem, seed)


def round_trip_surfaces(problem: Problem, seed: int) -> Iterator[np.ndarray]:
    """Yield the round-trip start and then, for a QoS that it cannot meet, the paper's, which favours the users."""
    yield round_trip_start(problem, seed)
    yield channel_gain_start(problem, seed)


def initialise(problem: Problem, signals: Signals, surfaces: Iterator[np.ndarray]) -> bool:
    """Set the signals to the first surface that can meet the QoS, and its waveform; return whether there is one."""
    for phases in surfaces:
        set_surface(problem, signals, phases)
        update_links(problem, signals)
        steer(problem, signals)
        if problem.model[0]["qos"] == NO_QOS:
            return True
        waveform, least_scaling = most_reliable_waveform(symbol_constraints(problem, signals))
        signals.waveform[:] = np.exp(1j * np.angle(waveform))
        if least_scaling >= 1 - QOS_TOLERANCE:
            return True
    return False
