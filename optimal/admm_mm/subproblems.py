"""The convex subproblems of ADMM-MM's two steps, in the one form that both engines solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import back_from_return, back_to_design, clear_gradients
from risdfrc.kernels.symbol_qos import qos_residual


class Subproblem(NamedTuple):
    """Minimise ‖V − centre‖² + ‖clutter·vec(V) − residuals‖² over complex V with every |V| ≤ 1 and Z in the QoS sets.

    Z = gains ⊙ (mix·rows·V) + offsets holds the users' symbols over ``scales``. V has S columns that share ``rows``
    and ``mix``: the L slots in the x step, and one in the φ step. Either ``mix`` is the identity or ``rows`` are
    orthonormal. Everything is of order one.
    """

    centre: np.ndarray
    """(n, S)."""
    clutter: np.ndarray
    """(Q, nS), for V flattened by rows."""
    residuals: np.ndarray
    """(Q,)."""
    rows: np.ndarray
    """(d, n)."""
    mix: np.ndarray
    """(c, d); c is zero without QoS."""
    gains: np.ndarray
    """(c, S), of modulus one."""
    offsets: np.ndarray
    """(c, S)."""
    scales: np.ndarray
    """(c,), real."""
    radii: np.ndarray
    """(c,), real."""
    model: np.ndarray


class SubproblemError(ArithmeticError):
    """An engine found no usable solution."""


Engine = Callable[[Subproblem], np.ndarray]
"""Solves a sequence of subproblems of one shape, and may remember the last. The next call may overwrite its answer."""


def constrained_users(problem: ProblemArrays) -> int:
    """Return how many users' symbols are constrained: all, or none."""
    return 0 if problem.model[0]["qos"] == NO_QOS else len(problem.radii)


def blank_subproblem(problem: ProblemArrays, shape: tuple[int, int], rows: np.ndarray, radii: np.ndarray) -> Subproblem:
    """Return room for subproblems in a V of this shape. Filling one anew in each step is faster than making one."""
    sources, symbols = problem.model[0]["echoes"] - 1, (len(radii), shape[1])
    return Subproblem(
        centre=np.zeros(shape, complex),
        clutter=np.zeros((sources, shape[0] * shape[1]), complex),
        residuals=np.zeros(sources, complex),
        rows=rows,
        mix=np.eye(len(radii), len(rows), dtype=complex),
        gains=np.ones(symbols, complex),
        offsets=np.zeros(symbols, complex),
        scales=np.ones(len(radii)),
        radii=radii,
        model=problem.model,
    )


@kernel
def excesses(points: np.ndarray, model: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return each point minus its projection on the QoS set; ``radii`` has one value for each row."""
    out = np.empty_like(points)
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            out[row, column] = qos_residual(points[row, column], model[0], radii[row], 0.0)
    return out


# The MM bound that both steps of ADMM-MM minimise.
#
# With the filter W of the current point and g_q = ⟨W, echo q⟩, −SINR ≤ Σ_{q≥1} |g_q|² − 2 Re g_0 + ‖W‖², with equality
# there. Each g_q is linear in the waveform and quadratic in the surface.


@inner_kernel
def _filter_echo(signals: Signals, receive_filter: np.ndarray, echo: int) -> complex:
    """Return g_q, and set the gradients of Re g_q in the echo's pulse and, in ``row_scratch[1]``, its return."""
    pulse, pulse_gradient = signals.received[echo], signals.received_gradient[echo]
    for slot in range(len(pulse)):
        pulse_gradient[slot] = 0.0
    output = 0j
    for m in range(len(receive_filter)):
        gain, total = signals.returns[echo, m].conjugate(), 0j
        for slot in range(len(pulse)):
            pulse_gradient[slot] += gain * receive_filter[m, slot]
            total += pulse[slot].conjugate() * receive_filter[m, slot]
        signals.row_scratch[1, m] = total
        output += (gain * total).conjugate()
    return output


@inner_kernel
def bound_value(signals: Signals, receive_filter: np.ndarray) -> float:
    """Return Σ_{q≥1} |g_q|² − 2 Re g_0 of propagated signals."""
    value = 0.0
    for echo in range(len(signals.mix)):
        output = _filter_echo(signals, receive_filter, echo)
        value += power(output) if echo else -2 * output.real
    return value


@inner_kernel
def linearise(
    problem: ProblemArrays, signals: Signals, receive_filter: np.ndarray, echo: int, surface: bool, slopes: np.ndarray
) -> complex:
    """Return one g_q of propagated signals, and set ``slopes`` to its derivatives in φ or in X, flattened by rows."""
    output = _filter_echo(signals, receive_filter, echo)
    clear_gradients(signals)
    back_to_design(problem, signals, echo, surface)
    # g_q is holomorphic, so its derivative is the conjugate of the gradient of its real part.
    if surface:
        back_from_return(problem, signals, echo, signals.row_scratch[1])
        for n in range(len(slopes)):
            slopes[n] = complex(signals.reflection_gradient[0, n], -signals.reflection_gradient[1, n])
    else:
        gradient = signals.waveform_gradient.reshape(len(slopes))
        for i in range(len(slopes)):
            slopes[i] = gradient[i].conjugate()
    return output


def blank_waveform_step(problem: ProblemArrays) -> Subproblem:
    """Return room for the problem's x steps."""
    users, antennas, samples = constrained_users(problem), problem.direct_rows.shape[1], problem.weights.shape[1]
    return blank_subproblem(problem, (antennas, samples), np.zeros((users, antennas), complex), problem.radii[:users])


@inner_kernel
def tie_waveform_to_symbols(problem: ProblemArrays, signals: Signals, step: Subproblem) -> None:
    """Fill the step's constraints, for signals whose links are up to date."""
    for user in range(len(step.rows)):
        link, user_rms = len(signals.mix) + user, signals.user_rms[user]
        size = np.sqrt(power(problem.weights[link, 0]))
        step.scales[user] = user_rms
        for m in range(step.rows.shape[1]):
            step.rows[user, m] = signals.rows[link, m] * (size / user_rms)
        for slot in range(step.gains.shape[1]):
            step.gains[user, slot] = problem.weights[link, slot] * (1 / size)


@inner_kernel
def fill_waveform_step(
    problem: ProblemArrays,
    signals: Signals,
    receive_filter: np.ndarray,
    anchor: np.ndarray,
    penalty: float,
    step: Subproblem,
) -> None:
    """Make the step the MM bound plus (penalty/2)·‖X − anchor‖², under the QoS, for propagated signals."""
    centre = step.centre.reshape(len(anchor))
    for echo in range(len(signals.mix)):
        slopes = step.clutter[echo - 1] if echo else centre
        linearise(problem, signals, receive_filter, echo, False, slopes)
        for i in range(len(slopes)):
            slopes[i] = slopes[i] * np.sqrt(2 / penalty) if echo else anchor[i] + slopes[i].conjugate() * (2 / penalty)
    tie_waveform_to_symbols(problem, signals, step)


class Surrogate(NamedTuple):
    """height + Re(slopeᵀΔ) + ‖clutter·Δ‖² + (curvature/2)·‖Δ‖², with Δ = φ − point."""

    point: np.ndarray
    height: float
    slope: np.ndarray
    clutter: np.ndarray
    curvature: float
    """The paper's λ₂ + λ₃."""


def surface_paths(problem: ProblemArrays) -> np.ndarray:
    """Return what each element adds to each link's row, per unit of its coefficient: (R, M, N)."""
    link, rows = (planes[0] + 1j * planes[1] for planes in (problem.bs_to_ris, problem.ris_rows))
    return link * rows[:, None, :]


def in_basis(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the rows of paths (links, M, N), and the paths in it."""
    rows = paths.reshape(-1, paths.shape[-1])
    _, values, basis = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300), full_matrices=False)
    basis = np.ascontiguousarray(basis[: max(np.sum(values > 1e-10), 1)])
    return basis, np.ascontiguousarray(paths @ basis.conj().T)


def blank_reflection_step(problem: ProblemArrays) -> tuple[Subproblem, np.ndarray]:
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
def _fill_tangent(problem: ProblemArrays, signals: Signals, receive_filter: np.ndarray, slopes: np.ndarray) -> float:
    """Return the MM bound; set the first row of ``slopes`` to its derivative, and the others to the clutter's."""
    height = 0.0
    for echo in range(len(slopes)):
        output = linearise(problem, signals, receive_filter, echo, True, slopes[echo])
        height += power(output) if echo else -2 * output.real
        for n in range(slopes.shape[1]):
            slopes[0, n] = slopes[0, n] + 2 * output.conjugate() * slopes[echo, n] if echo else -2 * slopes[0, n]
    return height


def tangent_surrogate(
    problem: ProblemArrays, signals: Signals, receive_filter: np.ndarray, phi: np.ndarray, curvature: float
) -> Surrogate:
    """Return the MM bound with each g_q linearised at the signals' φ, plus a curvature that must cover the rest."""
    slopes = np.empty((len(signals.mix), len(phi)), complex)
    return Surrogate(phi, _fill_tangent(problem, signals, receive_filter, slopes), slopes[0], slopes[1:], curvature)


@inner_kernel
def tie_reflection_to_symbols(
    problem: ProblemArrays, signals: Signals, paths: np.ndarray, phi: np.ndarray, step: Subproblem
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
        scale = max(np.sqrt(energy), 1e-6 * signals.user_rms[user])
        for slot in range(samples):
            # The sets leave φ almost no room, so the x step's rounding alone could empty them: start from inside.
            point = signals.received[link, slot]
            step.offsets[first + slot, 0] = (point - qos_residual(point, model, problem.radii[user], 0.0)) * (1 / scale)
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
