"""The fast engine: operator splitting that uses a subproblem's structure and starts from the last solution.

Copies of V and of Z carry the two kinds of constraint, and each is a projection. The step between them inverts an
identity plus the clutter's rank Q plus the users' low rank, the same for every slot, by the Woodbury formula.
"""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.problem import power
from risdfrc.kernels.qos import excess
from risdfrc.optimal.admm.subproblem import Subproblem, SubproblemError

_RELAXATION = 1.7
_MAX_STEPS = 1000
# A solution is exact to this share of how far the last one moved, within these limits.
_RELATIVE_TOLERANCE = 0.01
_TOLERANCE_LIMITS = (1e-4, 5e-4)
_DISC_WEIGHT = 4.0
_QOS_WEIGHT = 32.0


@inner_kernel
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Set ``out`` to left·rightᵀ."""
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0j
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[i, j] = total


@inner_kernel
def _disc_step(state: np.ndarray, v: np.ndarray, pull: np.ndarray, copy: np.ndarray, first: bool) -> float:
    """Relax the state toward V, project it, and set the pull on V; return the largest squared residual."""
    residual = 0.0
    for i in range(len(state)):
        if not first:
            residual = max(residual, power(v[i] - copy[i]))
            state[i] += _RELAXATION * (v[i] - copy[i])
        copy[i] = state[i] * (1 / np.sqrt(max(power(state[i]), 1.0)))
        pull[i] = 2 * copy[i] - state[i]
    return residual


@inner_kernel
def _qos_step(s: Subproblem, state: np.ndarray, mixed: np.ndarray, copy: np.ndarray, first: bool) -> float:
    """The same for Z. ``mixed`` holds mix·rows·V, and is replaced by the pull on it."""
    residual, model = 0.0, s.model[0]
    for row in range(state.shape[0]):
        scale, radius = s.scales[row], s.radii[row]
        for column in range(state.shape[1]):
            gain, offset = s.gains[row, column], s.offsets[row, column]
            if not first:
                change = gain * mixed[row, column] + offset - copy[row, column]
                residual = max(residual, power(change))
                state[row, column] += _RELAXATION * change
            outside = excess(state[row, column] * scale, model, radius, 0.0) * (1 / scale)
            copy[row, column] = state[row, column] - outside
            mixed[row, column] = gain.conjugate() * (copy[row, column] - outside - offset)
    return residual


@kernel
def _solve_plus_identity(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return (I + matrix)⁻¹·right, also for an empty system."""
    for i in range(len(matrix)):
        matrix[i, i] += 1
    return np.ascontiguousarray(np.linalg.solve(matrix, right)) if right.size else right


@kernel
def _adjoint(matrix: np.ndarray, scale: float) -> np.ndarray:
    out = np.empty(matrix.shape[::-1], np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = scale * matrix[i, j].conjugate()
    return out


@kernel
def _operators(s: Subproblem) -> tuple[np.ndarray, ...]:
    """Factor the inverse of (1 + w_disc)·I + w_qos·AᴴA + CᴴC, with A = mix·rows, for ``_split``."""
    share, adjoint = 1 / (1 + _DISC_WEIGHT), _adjoint(s.rows, 1.0)
    mix_adjoint = _adjoint(s.mix, _QOS_WEIGHT * share)
    users_pull = _solve_plus_identity((mix_adjoint @ s.mix) @ (s.rows @ adjoint), mix_adjoint)
    users_inverse = (users_pull @ s.mix) @ s.rows
    base, pushes = share * s.centre.reshape(-1), share * s.clutter.conj()
    for q in range(len(pushes)):
        base += s.residuals[q] * pushes[q]
        push = pushes[q].reshape(s.centre.shape)
        push -= adjoint @ (users_inverse @ push)
    gram = np.empty((len(pushes), len(pushes)), np.complex128)
    _multiply(pushes, s.clutter, gram)
    return base, adjoint, users_inverse, users_pull, _solve_plus_identity(gram, pushes)


@kernel
def _split(s: Subproblem, disc_state: np.ndarray, qos_state: np.ndarray, tolerance: float) -> np.ndarray:
    """Iterate from the states, in place, until the copies agree; return V."""
    base, adjoint, users_inverse, users_pull, clutter_push = _operators(s)
    v, pull, copy = np.zeros_like(s.centre), np.zeros_like(s.centre), np.zeros_like(s.centre)
    mixed, qos_copy = np.zeros_like(qos_state), np.zeros_like(qos_state)
    reduced = np.zeros((len(s.rows), v.shape[1]), np.complex128)
    other, echoes = np.zeros_like(reduced), np.zeros((len(s.clutter), 1), np.complex128)
    flat_v, flat_pull = v.reshape(-1), pull.reshape(-1)
    keep = _DISC_WEIGHT / (1 + _DISC_WEIGHT)
    for step in range(_MAX_STEPS):
        residual = _disc_step(disc_state.reshape(-1), flat_v, flat_pull, copy.reshape(-1), step == 0)
        residual = max(residual, _qos_step(s, qos_state, mixed, qos_copy, step == 0))
        if step and residual < tolerance**2:
            break
        for i in range(len(flat_v)):
            flat_pull[i] = base[i] + keep * flat_pull[i]
        v.fill(0.0)
        if len(mixed):
            np.dot(users_pull, mixed, reduced)
            np.dot(users_inverse, pull, other)
            reduced -= other
            np.dot(adjoint, reduced, v)
        v += pull
        _multiply(s.clutter, v.reshape(1, -1), echoes)
        for q in range(len(echoes)):
            for i in range(len(flat_v)):
                flat_v[i] -= clutter_push[q, i] * echoes[q, 0]
        if len(mixed):
            np.dot(s.rows, v, reduced)
            np.dot(s.mix, reduced, mixed)
    return copy


class TunedEngine:
    """Solves subproblems of one shape, each from where the last one ended."""

    def __init__(self) -> None:
        self._states: tuple[np.ndarray, np.ndarray] | None = None
        self._last: np.ndarray | float = 0.0
        self._tolerance = _TOLERANCE_LIMITS[0]

    def __call__(self, subproblem: Subproblem) -> np.ndarray:
        self._states = self._states or (subproblem.centre.copy(), subproblem.offsets.copy())
        solution = _split(subproblem, *self._states, self._tolerance)
        moved = float(np.abs(solution - self._last).max())
        if not moved < np.inf:
            raise SubproblemError("its solution is not finite")
        low, high = _TOLERANCE_LIMITS
        self._last, self._tolerance = solution, min(max(_RELATIVE_TOLERANCE * moved, low), high)
        return solution
