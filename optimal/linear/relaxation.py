"""The precoder for a fixed surface by semidefinite relaxation, on cvxpy.

The variables are the users' covariances w_k w_kᴴ; what has a higher rank becomes radar streams. The radar SINR is a
Schur complement of a matrix that is linear in their sum, so the clutter is modelled exactly. With SINR targets the
relaxation is tight. A sum rate is made convex by the tangent to the log of each user's interference at the current
precoder.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from risdfrc.errors import InputError
from risdfrc.kernels.problem import NO_QOS, Problem, Signals
from risdfrc.linear.users import RATE, SINR, TINY, own_and_leak

MAX_DIMENSIONS = 24
# A need may be missed at this price, in units of the highest SINR, so that the problem always has a solution.
_MISS_PRICE = 100.0
_FAINT_POWER = 1e-6
# A real matrix X of twice the size stands for the covariance X₁₁ + X₂₂ + j(X₂₁ − X₁₂).
_EMBEDDING = np.array([[1, -1j], [1j, 1]])


class Prices(NamedTuple):
    """What the multipliers say a unit of each user's received power, over the noise, is worth in log SINR."""

    own: np.ndarray
    leak: np.ndarray


def solved(problem: cp.Problem) -> bool:
    """Solve with Clarabel; return whether there is a point. Callers repair and score it, so it may be inaccurate."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return False
    return problem.status in cp.settings.SOLUTION_PRESENT


class Relaxation:
    """The program for one instance's sizes, with everything that the surface changes as parameters."""

    def __init__(self, problem: Problem) -> None:
        (links, antennas), users = problem.direct_rows.shape, len(problem.radii)
        self._problem, self._qos, echoes = problem, problem.model[0]["qos"], links - users
        # Power outside the span of the links' rows reaches nobody.
        size = min(antennas, links)
        if size > MAX_DIMENSIONS:
            raise InputError(
                f"ao's semidefinite program would have {size} dimensions, the lesser of the antennas and "
                f"1 + clutter sources + users, above the limit of {MAX_DIMENSIONS}; use direct"
            )
        self._blocks = [cp.Variable((2 * size, 2 * size), PSD=True) for _ in range(users)]
        entries = cp.hstack([cp.vec(block, order="C") for block in self._blocks])
        self._power, self._floor = cp.Parameter(entries.size), cp.Parameter()
        self._echoes, self._noise = cp.Parameter((4 * echoes**2, entries.size)), cp.Parameter(2 * echoes)
        self._wanted, self._unwanted = (cp.Parameter((users, entries.size)) for _ in range(2))
        self._offsets = cp.Parameter(users)
        self._sinr, misses = cp.Variable(), cp.Variable(users, nonneg=True)
        corner = np.diag(np.arange(2 * echoes) % echoes == 0)
        gram = cp.reshape(self._echoes @ entries, (2 * echoes, 2 * echoes), order="C")
        wanted, unwanted = self._wanted @ entries, self._unwanted @ entries
        self._needs = []
        if self._qos == SINR:
            self._needs = [wanted + misses >= unwanted + self._offsets]
        if self._qos == RATE:
            self._needs = [cp.sum(cp.log(wanted + self._offsets) - unwanted + misses) >= self._floor]
        limits = [self._power @ entries <= 1, gram + cp.diag(self._noise) >> self._sinr * corner]
        self._program = cp.Problem(cp.Maximize(self._sinr - _MISS_PRICE * cp.sum(misses)), limits + self._needs)

    def solve(self, signals: Signals) -> tuple[np.ndarray, Prices] | None:
        """Return a precoder (M, K or more) in units of √P for propagated signals, or None if the solver fails."""
        rows, echoes = signals.rows * self._problem.weights[:, :1], len(signals.mix)
        bases = _bases(rows, echoes)
        self._power.value = np.sum([_form(bases, row, row).real for row in np.eye(rows.shape[1])], axis=0).ravel()
        self._set_echoes(bases, rows[:echoes], signals.returns)
        per_dual = self._set_users(bases, rows[echoes:], signals)
        if not solved(self._program):
            return None
        sinr = max(np.asarray(self._sinr.value).item(), 1e-9)
        dual = np.maximum(self._needs[0].dual_value, 0) / sinr if self._needs else 0.0
        size = bases.shape[2]
        values = np.array([block.value for block in self._blocks]).reshape(-1, 2, size, 2, size)
        covariances = bases @ np.einsum("ab,kambn->kmn", _EMBEDDING, values) @ bases.conj().swapaxes(1, 2)
        return _precoder(covariances, rows[echoes:]), Prices(dual * per_dual.own, dual * per_dual.leak)

    def _set_echoes(self, bases: np.ndarray, rows: np.ndarray, returns: np.ndarray) -> None:
        """Set the echoes' Gram matrix and the noise that the clutter has on its diagonal, each echo scaled to one."""
        noise = (np.arange(len(rows)) > 0).astype(float)
        scales = 1 / np.sqrt((np.linalg.norm(rows, axis=1) * np.linalg.norm(returns, axis=1)) ** 2 + noise + TINY)
        rows, overlaps = scales[:, None] * rows, returns.conj() @ returns.T
        gram = np.array([[_form(bases, left, right).ravel() for right in rows] for left in rows]) * overlaps[..., None]
        halves = [np.hstack([gram.real, -gram.imag]), np.hstack([gram.imag, gram.real])]
        self._echoes.value = np.vstack(halves).reshape(self._echoes.shape)
        self._noise.value = np.tile(noise * scales**2, 2)

    def _set_users(self, bases: np.ndarray, rows: np.ndarray, signals: Signals) -> Prices:
        """Set the needs, each in units of its user's current interference and noise; return the prices of a dual 1."""
        if self._qos == NO_QOS:
            return Prices(np.zeros(len(rows)), np.zeros(len(rows)))
        needs, heard = self._problem.radii, np.array([_form(bases, row, row).real for row in rows])
        own = heard * np.eye(len(rows))[..., None]
        own, leak = own.reshape(len(rows), -1), (heard - own).reshape(len(rows), -1)
        own_now, leak_now = np.array([own_and_leak(signals, user) for user in range(len(rows))]).T
        disturbance, total = leak_now + 1, own_now + leak_now + 1
        self._unwanted.value = leak / disturbance[:, None]
        if self._qos == SINR:
            self._wanted.value, self._offsets.value = own / (needs * disturbance)[:, None], 1 / disturbance
            return Prices(1 / (needs * disturbance), 1 / disturbance)
        self._wanted.value, self._offsets.value = (own + leak) / total[:, None], 1 / total
        self._floor.value = needs[0] * np.log(2) - np.sum(np.log(total / disturbance) + leak_now / disturbance)
        return Prices(1 / total, 1 / disturbance - 1 / total)


def _bases(rows: np.ndarray, echoes: int) -> np.ndarray:
    """Return each covariance's coordinates, (K, M, size), shrunk toward the users whom it disturbs.

    At a high SINR the leaks must be tiny, and in plain coordinates they are below the solver's precision.
    """
    units = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
    span = np.linalg.svd(units, full_matrices=False)[2].conj().T
    users = units[echoes:] @ span * np.linalg.norm(rows[echoes:], axis=1, keepdims=True) ** 0.5
    bases = []
    for block in range(len(users)):
        others = users[np.arange(len(users)) != block]
        values, vectors = np.linalg.eigh(others.conj().T @ others)
        bases.append(span @ vectors / np.sqrt(1 + np.maximum(values, 0)))
    return np.array(bases)


def _form(bases: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the coefficients of right·R·leftᴴ in each block's entries, (K, entries)."""
    return np.einsum("ab,km,kn->kambn", _EMBEDDING, right @ bases, (left @ bases).conj()).reshape(len(bases), -1)


def _precoder(covariances: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a precoder with the same total covariance and the same SINRs.

    User k keeps R_k g_kᴴ/√(g_k R_k g_kᴴ), which is all that it hears of R_k. The rest becomes radar streams.
    """
    beams = np.einsum("kmn,kn->mk", covariances, rows.conj())
    beams /= np.sqrt(np.abs(np.einsum("km,mk->k", rows, beams))) + TINY
    powers, directions = np.linalg.eigh(covariances.sum(axis=0) - beams @ beams.conj().T)
    strong = np.flatnonzero(powers > _FAINT_POWER)[::-1]
    return np.hstack([beams, directions[:, strong] * np.sqrt(powers[strong])])
