"""The surrogate and the subproblem of ADMM-MM's φ step."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals, power
from risdfrc.kernels.qos import excess
from risdfrc.optimal.admm.mm_bound import linearise
from risdfrc.optimal.admm.subproblem import Subproblem, blank_subproblem, constrained_users


class Surrogate(NamedTuple):
    """height + Re(slopeᵀΔ) + ‖clutter·Δ‖² + (curvature/2)·‖Δ‖², with Δ = φ − point."""

    point: np.ndarray
    height: float
    slope: np.ndarray
    clutter: np.ndarray
    curvature: float
    """The paper's λ₂ + λ₃."""


def surface_paths(problem: Problem) -> np.ndarray:
    """Return what each element adds to each link's row, per unit of its coefficient: (R, M, N)."""
    link, rows = (planes[0] + 1j * planes[1] for planes in (problem.bs_to_ris, problem.ris_rows))
    return link * rows[:, None, :]


def in_basis(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the rows of paths (links, M, N), and the paths in it."""
    rows = paths.reshape(-1, paths.shape[-1])
    _, values, basis = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300), full_matrices=False)
    basis = np.ascontiguousarray(basis[: max(np.sum(values > 1e-10), 1)])
    return basis, np.ascontiguousarray(paths @ basis.conj().T)


def blank_reflection_step(problem: Problem) -> tuple[Subproblem, np.ndarray]:
    """Return room for the problem's φ steps, and the users' paths (K, M, d) in the basis that is its ``rows``."""
    basis, paths = in_basis(surface_paths(problem)[problem.model[0]["echoes"] :])
    radii = problem.radii[: constrained_users(problem)].repeat(problem.weights.shape[1])
    return blank_subproblem(problem, (basis.shape[1], 1), basis, radii), paths


@inner_kernel
def surrogate_value(surrogate: Surrogate, phi: np.ndarray) -> float:
    """Return the surrogate at φ."""
    value = surrogate.height
    for n in range(len(phi)):
        step = phi[n] - surrogate.point[n]
        value += (surrogate.slope[n] * step).real + surrogate.curvature / 2 * power(step)
    for echo in range(len(surrogate.clutter)):
        total = 0j
        for n in range(len(phi)):
            total += surrogate.clutter[echo, n] * (phi[n] - surrogate.point[n])
        value += power(total)
    return value


@inner_kernel
def _fill_tangent(problem: Problem, signals: Signals, receive_filter: np.ndarray, slopes: np.ndarray) -> float:
    """Return the MM bound; set the first row of ``slopes`` to its derivative, and the others to the clutter's."""
    height = 0.0
    for echo in range(len(slopes)):
        output = linearise(problem, signals, receive_filter, echo, True, slopes[echo])
        height += power(output) if echo else -2 * output.real
        for n in range(slopes.shape[1]):
            slopes[0, n] = slopes[0, n] + 2 * output.conjugate() * slopes[echo, n] if echo else -2 * slopes[0, n]
    return height


def tangent_surrogate(
    problem: Problem, signals: Signals, receive_filter: np.ndarray, phi: np.ndarray, curvature: float
) -> Surrogate:
    """Return the MM bound with each g_q linearised at the signals' φ, plus a curvature that must cover the rest."""
    slopes = np.empty((len(signals.mix), len(phi)), complex)
    return Surrogate(phi, _fill_tangent(problem, signals, receive_filter, slopes), slopes[0], slopes[1:], curvature)


@inner_kernel
def tie_reflection_to_symbols(
    problem: Problem, signals: Signals, paths: np.ndarray, phi: np.ndarray, step: Subproblem
) -> None:
    """Fill the step's constraints, for signals that are propagated at φ."""
    (antennas, samples), model = signals.waveform.shape, problem.model[0]
    for user in range(len(step.mix) // samples):
        link, first, energy = model.echoes + user, user * samples, 0.0
        for slot in range(samples):
            for k in range(len(step.rows)):
                total = 0j
                for m in range(antennas):
                    total += signals.waveform[m, slot] * paths[user, m, k]
                step.mix[first + slot, k] = total * problem.weights[link, slot]
                energy += power(step.mix[first + slot, k])
        scale = max(np.sqrt(energy), 1e-6 * signals.reach[user])
        for slot in range(samples):
            # The sets leave φ almost no room, so the x step's rounding alone could empty them: start from inside.
            point = signals.received[link, slot]
            step.offsets[first + slot, 0] = (point - excess(point, model, problem.radii[user], 0.0)) * (1 / scale)
            step.scales[first + slot] = scale
    for k in range(len(step.rows)):
        coordinate = 0j
        for n in range(len(phi)):
            coordinate += step.rows[k, n] * phi[n]
        for row in range(len(step.mix)):
            step.mix[row, k] *= 1 / step.scales[row]
            step.offsets[row, 0] -= step.mix[row, k] * coordinate


@inner_kernel
def set_reflection_objective(surrogate: Surrogate, anchor: np.ndarray, penalty: float, step: Subproblem) -> None:
    """Make the step's objective the surrogate plus (penalty/2)·‖φ − anchor‖²."""
    phi, stiffness = surrogate.point, surrogate.curvature + penalty
    for n in range(len(phi)):
        step.centre[n, 0] = phi[n] + (penalty * (anchor[n] - phi[n]) - surrogate.slope[n].conjugate()) * (1 / stiffness)
    for source in range(len(step.clutter)):
        residual = 0j
        for n in range(len(phi)):
            step.clutter[source, n] = surrogate.clutter[source, n] * np.sqrt(2 / stiffness)
            residual += step.clutter[source, n] * phi[n]
        step.residuals[source] = residual
