"""The three MM surrogates of ADMM-MM's φ step.

Here g_q = a_q + c_qᵀφ + φᵀD_qφ, so f₂ = Σ_{q≥1} |g_q|² − 2 Re g_0 is quartic. Every c_q and D_q lies in the span of
the echoes' paths over the surface, of dimension at most 2(1 + Q)·rank G, so no eigenproblem grows with N.
"""

from dataclasses import dataclass

import numpy as np

from risdfrc.kernels.problem import Problem, Signals
from risdfrc.optimal.admm.subproblem import Subproblem, excesses
from risdfrc.optimal.admm.waveform_step import constrained_users, delayed_filters


@dataclass(frozen=True)
class Paths:
    """The links over the surface in orthonormal bases, which hold for a whole run."""

    basis: np.ndarray
    """(d, N)."""
    outward: np.ndarray
    """(1 + Q, M, d): t_q is its direct part plus ``outward[q] @ basis @ φ``."""
    back: np.ndarray
    """(1 + Q, M, d): the same for r_q."""
    direct_returns: np.ndarray
    """(1 + Q, M)."""
    user_basis: np.ndarray
    """(e, N)."""
    user_paths: np.ndarray
    """(K, M, e)."""


def _in_basis(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the rows of paths (links, M, N), and the paths in it."""
    rows = paths.reshape(-1, paths.shape[-1])
    _, values, basis = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300), full_matrices=False)
    basis = np.ascontiguousarray(basis[: max(np.sum(values > 1e-10), 1)])
    return basis, paths @ basis.conj().T


def surface_paths(problem: Problem) -> Paths:
    """Return the problem's paths."""
    echoes, reciprocal = problem.model[0]["echoes"], problem.model[0]["reciprocal"]
    link, rows = (planes[0] + 1j * planes[1] for planes in (problem.bs_to_ris, problem.ris_rows))
    paths, direct = link * rows[:, None, :], problem.direct_rows[:echoes]
    basis, both = _in_basis(np.concatenate([paths[:echoes], paths[:echoes] if reciprocal else paths[:echoes].conj()]))
    return Paths(
        basis, both[:echoes], both[echoes:], direct if reciprocal else direct.conj(), *_in_basis(paths[echoes:])
    )


@dataclass(frozen=True)
class Quartic:
    """f₂ without its ADMM term, in the coordinates w = basis·φ."""

    basis: np.ndarray
    constants: np.ndarray
    """a_q."""
    linear: np.ndarray
    """c_q."""
    quadratic: np.ndarray
    """D_q."""

    def value(self, phi: np.ndarray) -> float:
        """Return f₂(φ)."""
        w = self.basis @ phi
        g = self.constants + (self.linear + self.quadratic @ w) @ w
        return np.vdot(g[1:], g[1:]).real - 2 * g[0].real


def quartic_at(problem: Problem, signals: Signals, paths: Paths) -> Quartic:
    """Return f₂ for the waveform and filter of signals that ``radar_sinr`` has seen."""
    coupling = delayed_filters(problem, signals) @ signals.waveform.T
    direct = problem.direct_rows[: len(coupling), :, None]
    left, right = paths.direct_returns[:, None, :] @ coupling, paths.back.swapaxes(1, 2) @ coupling
    linear = (left @ paths.outward)[:, 0] + (right @ direct)[..., 0]
    return Quartic(paths.basis, (left @ direct).ravel(), linear, right @ paths.outward)


@dataclass(frozen=True)
class Surrogate:
    """height + Re(slopeᵀΔ) + ‖clutter·Δ‖² + (curvature/2)·‖Δ‖², with Δ = φ − point."""

    point: np.ndarray
    height: float
    slope: np.ndarray
    clutter: np.ndarray
    curvature: float
    """λ₂ + λ₃."""

    def value(self, phi: np.ndarray) -> float:
        """Return the surrogate at φ."""
        step = phi - self.point
        bend = np.sum(np.abs(self.clutter @ step) ** 2) + self.curvature / 2 * np.vdot(step, step).real
        return self.height + (self.slope @ step).real + bend


def _weighted_sum(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (weights[:, None, None] * matrices).sum(axis=0)


def _second_bound(form: np.ndarray, lambda1: float, w: np.ndarray, energy: float) -> float:
    """Return λ₂, the top eigenvalue of the Hessian of Re(φᵀ(form/2 − 2λ₁·conj(φφᵀ))φ), for a symmetric form."""
    point = np.append(w, max(energy - np.vdot(w, w).real, 0) ** 0.5).conj()
    hessian = -4 * lambda1 * point[:, None] * point
    hessian[:-1, :-1] += form
    return np.linalg.svd(hessian, compute_uv=False)[0]


def _third_bound(linear: np.ndarray, symmetric: np.ndarray, w: np.ndarray) -> float:
    """Return λ₃, the top eigenvalue of the Hessian at w of the cubic term 2 Σ Re(conj(c_qᵀw)·wᵀD_qw)."""
    plain = 2 * _weighted_sum((linear @ w).conj(), symmetric)
    mixed = 2 * linear.conj().T @ (symmetric @ w)
    mixed += mixed.conj().T
    # The form ΔᴴHΔ + Re(ΔᵀAΔ) in [Re Δ; Im Δ] has the eigenvalues of this one in [Δ; conj Δ].
    upper = np.concatenate([mixed, plain.conj()], axis=1)
    hessian = np.concatenate([upper, np.concatenate([plain, mixed.conj()], axis=1)])
    return max(np.linalg.eigvalsh(hessian)[-1], 0.0)


def majorise(quartic: Quartic, phi: np.ndarray) -> Surrogate:
    """Return the paper's surrogate at φ: the quartic term bounded through λ₁ and λ₂, the cubic one through λ₃."""
    w, energy = quartic.basis @ phi, np.vdot(phi, phi).real
    symmetric = quartic.quadratic + quartic.quadratic.swapaxes(1, 2)
    even = quartic.constants + quartic.quadratic @ w @ w
    lambda1 = np.vdot(quartic.quadratic[1:], quartic.quadratic[1:]).real
    pulls = np.append(-2, 2 * (even + quartic.linear @ w)[1:].conj())
    form = _weighted_sum(np.append(-2, 2 * even[1:].conj()), symmetric)
    return Surrogate(
        point=phi,
        # Bounding ‖φ⊗φ‖² by N² costs this much inside the unit circle, and leaves an outward pull.
        height=quartic.value(phi) + lambda1 * (len(phi) ** 2 - energy**2),
        slope=pulls @ (quartic.linear + symmetric @ w) @ quartic.basis - 4 * lambda1 * energy * phi.conj(),
        clutter=quartic.linear[1:] @ quartic.basis,
        curvature=_second_bound(form, lambda1, w, energy) + _third_bound(quartic.linear[1:], symmetric[1:], w),
    )


def reflection_subproblem(
    problem: Problem, signals: Signals, paths: Paths, surrogate: Surrogate, anchor: np.ndarray, penalty: float
) -> Subproblem:
    """Return the surrogate plus (penalty/2)·‖φ − anchor‖², under the QoS of the signals' waveform."""
    phi, stiffness, users = surrogate.point, surrogate.curvature + penalty, constrained_users(problem)
    clutter = surrogate.clutter * (2 / stiffness) ** 0.5
    weights, points = problem.weights[users], signals.received[users]
    count, samples = weights.shape
    mix = weights[..., None] * (signals.waveform.T @ paths.user_paths[:count])
    scales = np.maximum(np.linalg.norm(mix, axis=(1, 2)), 1e-6 * signals.reach[:count]).repeat(samples)
    mix = mix.reshape(len(scales), len(paths.user_basis)) / scales[:, None]
    # The sets leave φ almost no room, so the x step's rounding alone could empty them: start from inside.
    inside = (points - excesses(points, problem.model, problem.radii)).ravel()
    return Subproblem(
        centre=(phi + (penalty * (anchor - phi) - surrogate.slope.conj()) / stiffness)[:, None],
        clutter=clutter,
        residuals=clutter @ phi,
        rows=paths.user_basis,
        mix=mix,
        gains=np.ones((len(scales), 1), complex),
        offsets=(inside / scales - mix @ (paths.user_basis @ phi))[:, None],
        scales=scales,
        radii=problem.radii[:count].repeat(samples),
        model=problem.model,
    )
