"""Alternating optimisation, the usual reference for linear precoding: the precoder and the RIS in turn."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from risdfrc.design import Design, SolverOutput
from risdfrc.errors import InputError, checked_float, checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, new_signals
from risdfrc.kernels.linear_qos import RATE, SINR, TINY, shortfall, signal_and_interference
from risdfrc.kernels.linear_repair import REPAIR_TOLERANCE, repair_precoder
from risdfrc.kernels.links import clear_gradients, update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.radar import add_sinr_gradient, decibels, radar_sinr
from risdfrc.kernels.surface import set_reflection
from risdfrc.kernels.symbol_qos import add_user_gradients
from risdfrc.optimal.initialisation import round_trip_start
from risdfrc.optimal.precoders import zero_force

# The precoder for a fixed surface by semidefinite relaxation, on cvxpy.
#
# The variables are the users' covariances w_k w_kᴴ; what has a higher rank becomes radar streams. The radar SINR is a
# Schur complement of a matrix that is linear in their sum, so the clutter is modelled exactly. With SINR targets the
# relaxation is tight. A sum rate is made convex by the tangent to the log of each user's interference at the current
# precoder.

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

    def __init__(self, problem: ProblemArrays) -> None:
        (links, antennas), users = problem.direct_rows.shape, len(problem.sinr_targets)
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
        needs, heard = self._problem.sinr_targets, np.array([_form(bases, row, row).real for row in rows])
        own = heard * np.eye(len(rows))[..., None]
        own, leak = own.reshape(len(rows), -1), (heard - own).reshape(len(rows), -1)
        own_now, leak_now = np.array([signal_and_interference(signals, user) for user in range(len(rows))]).T
        disturbance, total = leak_now + 1, own_now + leak_now + 1
        self._unwanted.value = leak / disturbance[:, None]
        if self._qos == SINR:
            self._wanted.value, self._offsets.value = own / (needs * disturbance)[:, None], 1 / disturbance
            return Prices(1 / (needs * disturbance), 1 / disturbance)
        self._wanted.value, self._offsets.value = (own + leak) / total[:, None], 1 / total
        self._floor.value = self._problem.model[0]["rate_floor"] * np.log(2) - np.sum(
            np.log(total / disturbance) + leak_now / disturbance
        )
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


# The convex step for the surface under a fixed precoder, on cvxpy.
#
# It maximises the tangent of log SINR and of the users' own powers, less their interference, over |φ_n| ≤ 1 near the
# current surface. The users enter at the prices of the precoder's multipliers. As hard constraints they would hold the
# surface still, because the precoder has just made them tight.


def surface_step(problem: ProblemArrays, signals: Signals, prices: Prices, caution: float) -> np.ndarray | None:
    """Return the next N phases for propagated signals, or None if the solver fails.

    ``caution`` weighs the curvature: that of the interference, and a pull toward the current surface.
    """
    echoes, (users, streams) = len(signals.mix), signals.received[len(signals.mix) :].shape
    is_own = np.eye(users, streams, dtype=bool)
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, 1 / radar_sinr(signals), True)
    worth = np.where(is_own, prices.own[:, None], -prices.leak[:, None])
    signals.received_gradient[echoes:] = 2 * worth * signals.received[echoes:]
    add_user_gradients(problem, signals, True)
    unit = np.hypot(*signals.reflection_gradient).mean() + 1e-30

    incident = signals.waveform.T @ (problem.bs_to_ris[0] + 1j * problem.bs_to_ris[1])
    rows = (problem.ris_rows[0] + 1j * problem.ris_rows[1])[echoes:] * problem.weights[echoes:, :1]
    paths = (np.sqrt(prices.leak / unit)[:, None, None] * rows[:, None] * incident)[~is_own]
    move = cp.Variable(signals.reflection.shape)
    leaks = np.vstack([paths.real, paths.imag]) @ move[0] + np.vstack([-paths.imag, paths.real]) @ move[1]
    curvature = cp.sum_squares(move) + (cp.sum_squares(leaks) if len(paths) else 0)
    gain = cp.sum(cp.multiply(signals.reflection_gradient / unit, move)) - caution * curvature
    if not solved(cp.Problem(cp.Maximize(gain), [cp.norm(signals.reflection + move, axis=0) <= 1])):
        return None
    real, imag = signals.reflection + move.value
    return np.arctan2(imag, real)


_FIRST_CAUTION = 0.3
_MAX_CAUTION = 1e3
_PATIENCE = 3


@dataclass(frozen=True)
class _Point:
    """A surface with its repaired precoder."""

    phases: np.ndarray
    signals: Signals
    prices: Prices | None
    """None unless the precoder is the relaxation's."""
    missing: float
    """The share of the users' needed rate."""
    sinr_db: float

    @property
    def rank(self) -> tuple[float, float]:
        return -self.missing, self.sinr_db

    def beats(self, other: "_Point", by_db: float = 0.0) -> bool:
        return self.rank > (-other.missing, other.sinr_db + by_db)


def _point(problem: ProblemArrays, relaxation: Relaxation, phases: np.ndarray, last: _Point | None) -> _Point:
    """Solve for the precoder, around the last one or zero forcing. If the solver fails, that one is kept."""
    signals = new_signals(problem)
    set_reflection(problem, signals, phases)
    update_links(problem, signals)
    if last is None:
        zero_force(problem, signals)
    else:
        signals.waveform[:] = last.signals.waveform
    repair_precoder(problem, signals)
    prices = None
    if (solution := relaxation.solve(signals)) is not None:
        precoder, prices = solution[0][:, : signals.waveform.shape[1]], solution[1]
        signals.waveform[:] = 0
        signals.waveform[:, : precoder.shape[1]] = precoder
        repair_precoder(problem, signals)
    return _Point(
        phases, signals, prices, shortfall(problem, signals, REPAIR_TOLERANCE)[1], decibels(radar_sinr(signals))
    )


def _alternate(
    problem: ProblemArrays, starts: list[np.ndarray], move_surface: bool, max_iterations: int, tolerance_db: float
) -> tuple[list[_Point], str]:
    """Return the best point after each iteration, and why they ended. A step that loses is made more cautious."""
    relaxation, caution = Relaxation(problem), _FIRST_CAUTION
    points = [max((_point(problem, relaxation, phases, None) for phases in starts), key=lambda each: each.rank)]
    while len(points) < max_iterations:
        best, phases = points[-1], points[-1].phases
        if move_surface and best.prices is not None:
            moved = surface_step(problem, best.signals, best.prices, caution)
            phases = phases if moved is None else moved
        trial = _point(problem, relaxation, phases, best)
        caution = caution / 2 if trial.beats(best) else caution * 6
        points.append(trial if trial.beats(best) else best)
        if points[-1].prices is None:
            return points, "subproblem failed"
        gains = [point for index, point in enumerate(points) if index == 0 or point is not points[index - 1]]
        stalled = len(gains) > _PATIENCE and not gains[-1].beats(gains[-1 - _PATIENCE], tolerance_db)
        if stalled or caution > _MAX_CAUTION or not (move_surface or trial.beats(best, tolerance_db / _PATIENCE)):
            return points, "converged"
    return points, "iteration limit"


def solve_ao(
    instance: Instance, seed: int = 0, *, max_iterations: int = 25, tolerance_db: float = 5e-3
) -> SolverOutput:
    """Alternate a semidefinite relaxation for the precoder with a convex step for the surface.

    It starts from the surface with the best round trip to the target or from its conjugate, which swaps the way out
    and the way back, and ends when three steps together gain less than ``tolerance_db``.
    """
    limits = checked_int("max_iterations", max_iterations, 1, 1e6), checked_float("tolerance_db", tolerance_db, 0, 100)
    streams = min(instance.users + instance.antennas, instance.samples)
    ideal = pack(replace(instance, phase_bits=None, min_amplitude=1.0), streams)
    aimed = round_trip_start(ideal, seed)
    points, reason = _alternate(ideal, [aimed, -aimed], instance.ris_elements > 0, *limits)
    note = ""
    if instance.ris_elements and not instance.ideal_surface:
        points += _alternate(pack(instance, streams), [points[-1].phases], False, *limits)[0]
        note = "the surface is designed as an ideal one; the precoder is then solved for the real one"
    design = unpack_design(instance, points[-1].signals)
    used = design.waveform.any(axis=0) | (np.arange(streams) < instance.users)
    history = tuple(point.sinr_db for point in points)
    return SolverOutput(Design(design.waveform[:, used], design.reflection), len(points), reason, history, note)
