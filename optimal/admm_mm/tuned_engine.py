"""The fast engine: operator splitting that uses a subproblem's structure and starts from the last solution.

This inner ADMM gives V and Z a copy each, which it projects on their constraints. The step between them inverts an
identity plus the clutter's rank Q plus the users' low rank, the same for every slot, by the Woodbury formula.
"""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.algebra import add_product, add_scaled, add_transposed_product, dot, fill, power, solve_columns
from risdfrc.kernels.compiled import inner_kernel, only_overload
from risdfrc.kernels.symbol_qos import qos_residual, qos_shape
from risdfrc.optimal.admm_mm.subproblems import Subproblem, SubproblemError

# Over-relaxation, in the range that is usual for ADMM.
_RELAXATION = 1.7
# A solve that is cut off here is taken up by the next, which starts from it.
_MAX_STEPS = 1000
# A solution is exact to this share of how far the last one moved, within limits below the QoS tolerance.
_RELATIVE_TOLERANCE = 0.01
_TOLERANCE_LIMITS = (1e-4, 5e-4)
# The penalty parameter of V's copy, of the order of the objective's curvature of one.
_DISC_WEIGHT = 4.0
_SHARE = 1 / (1 + _DISC_WEIGHT)
# The penalty parameter of Z's copy. In the φ step many symbols pin a few directions, which takes a large one.
WAVEFORM_WEIGHT = 16.0
REFLECTION_WEIGHT = 512.0
# From the paper's start a run creeps along its constraints, and the little that they give at this weight helps it.
PAPER_WEIGHT = 32.0


class _State(NamedTuple):
    """The iterates. One solve leaves the first three to the next."""

    solution: np.ndarray
    disc: np.ndarray
    """(n, S): V's copy plus its scaled dual variable."""
    qos: np.ndarray
    """(c, S): the scaled dual variable of Z's copy. A solve adds the copy, since Z has moved with the other block."""
    v: np.ndarray
    v_column: np.ndarray
    """(nS, 1): a view of ``v``."""
    v_copy: np.ndarray
    reduced: np.ndarray
    """(d, S): rows·V."""
    mixed: np.ndarray
    """(c, S): mix·rows·V."""
    z_copy: np.ndarray
    echoes: np.ndarray
    """(Q, 1)."""
    sets: np.ndarray
    """(2, cS), real: each symbol's scale and radius."""


class _Inverse(NamedTuple):
    """The factors of the inverse of (1 + w_disc)·I + w_qos·AᴴA + CᴴC, with A = mix·rows and C the clutter."""

    constant: np.ndarray
    """(nS,): the objective's part of the right-hand side."""
    conjugate_rows: np.ndarray
    mix_transposed: np.ndarray
    from_z: np.ndarray
    """(d, c): from Z's part of the right-hand side to a change of V, in the coordinates of ``rows``."""
    from_v: np.ndarray
    """(d, n): the same from V's part."""
    from_echoes: np.ndarray
    """(Q, n, S): from the clutter's echoes to a change of V."""
    from_echoes_flat: np.ndarray
    """(Q, nS): a view of that."""
    user_grams: np.ndarray
    """(3, d, d): work buffers."""
    clutter_gram: np.ndarray
    """(Q, Q): a work buffer."""


@inner_kernel
def _set_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    fill(out, 0.0)
    add_product(left, right, out)


@inner_kernel
def _set_row_products(left: np.ndarray, right: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Set ``out`` to sign·left·rightᵀ, which suits a few long rows."""
    for i in range(len(left)):
        for j in range(len(right)):
            out[i, j] = sign * dot(left[i], right[j])


@inner_kernel
def _factorise(s: Subproblem, inverse: _Inverse, qos_weight: float, reduced: np.ndarray) -> None:
    """Apply the Woodbury formula twice: to the users' term, and then to the clutter's."""
    for k in range(len(s.rows)):
        for n in range(s.rows.shape[1]):
            inverse.conjugate_rows[k, n] = s.rows[k, n].conjugate()
        for row in range(len(s.mix)):
            inverse.mix_transposed[k, row] = s.mix[row, k]
            inverse.from_z[k, row] = s.mix[row, k].conjugate() * (qos_weight * _SHARE)
    grams = inverse.user_grams
    _set_row_products(inverse.from_z, inverse.mix_transposed, 1.0, grams[0])
    _set_row_products(s.rows, inverse.conjugate_rows, 1.0, grams[1])
    _set_product(grams[0], grams[1], grams[2])
    solve_columns(grams[2], 1.0, inverse.from_z)
    _set_row_products(inverse.from_z, inverse.mix_transposed, -1.0, grams[0])
    _set_product(grams[0], s.rows, inverse.from_v)
    for i in range(s.centre.size):
        inverse.constant[i] = _SHARE * s.centre.flat[i]
    for q in range(len(s.clutter)):
        for i in range(s.centre.size):
            inverse.from_echoes_flat[q, i] = -_SHARE * s.clutter[q, i].conjugate()
        add_scaled(inverse.constant, -s.residuals[q], inverse.from_echoes_flat[q])
        _set_product(inverse.from_v, inverse.from_echoes[q], reduced)
        add_transposed_product(inverse.conjugate_rows, reduced, inverse.from_echoes[q])
    _set_row_products(inverse.from_echoes_flat, s.clutter, -1.0, inverse.clutter_gram)
    solve_columns(inverse.clutter_gram, 1.0, inverse.from_echoes_flat)


@inner_kernel
def _project_v(state: _State, constant: np.ndarray, relaxation: float, tolerance: float) -> int:
    """Update V's copy and dual, and replace V by its right-hand side; count the residuals that are too large."""
    unsettled = 0
    for i in range(len(constant)):
        change = state.v.flat[i] - state.v_copy.flat[i]
        unsettled += power(change) >= tolerance * tolerance
        # In real parts, since numba makes a real factor complex before it multiplies.
        real = state.disc.flat[i].real + relaxation * change.real
        imag = state.disc.flat[i].imag + relaxation * change.imag
        shrink = 1 / np.sqrt(max(real * real + imag * imag, 1.0))
        state.disc.flat[i] = complex(real, imag)
        state.v_copy.flat[i] = complex(real * shrink, imag * shrink)
        reflect = _DISC_WEIGHT * _SHARE * (2 * shrink - 1)
        state.v.flat[i] = constant[i] + complex(real * reflect, imag * reflect)
    return unsettled


@inner_kernel
def _project_z(s: Subproblem, state: _State, relaxation: float, tolerance: float) -> int:
    """The same for Z, whose right-hand side replaces ``mixed``. As three loops it vectorises."""
    unsettled = 0
    shape = qos_shape(s.model)
    for i in range(s.gains.size):
        change = s.gains.flat[i] * state.mixed.flat[i] + s.offsets.flat[i] - state.z_copy.flat[i]
        unsettled += power(change) >= tolerance * tolerance
        state.qos.flat[i] += relaxation * change
    for i in range(s.gains.size):
        residual = qos_residual(state.qos.flat[i] * state.sets[0, i], shape, state.sets[1, i], 0.0)
        state.z_copy.flat[i] = state.qos.flat[i] - residual * (1 / state.sets[0, i])
    for i in range(s.gains.size):
        reflected = state.z_copy.flat[i] + state.z_copy.flat[i] - state.qos.flat[i]
        state.mixed.flat[i] = s.gains.flat[i].conjugate() * (reflected - s.offsets.flat[i])
    return unsettled


@inner_kernel
def _mix(s: Subproblem, state: _State, inverse: _Inverse, v: np.ndarray) -> None:
    """Set ``mixed`` to mix·rows·V."""
    _set_product(s.rows, v, state.reduced)
    fill(state.mixed, 0.0)
    add_transposed_product(inverse.mix_transposed, state.reduced, state.mixed)


@inner_kernel
def _solve(s: Subproblem, state: _State, inverse: _Inverse, qos_weight: float, tolerance: float) -> float:
    """Iterate from the state, in place, until the copies agree; return how far the solution moved."""
    _factorise(s, inverse, qos_weight, state.reduced)
    _mix(s, state, inverse, state.solution)
    for i in range(s.gains.size):
        state.sets[0, i] = s.scales[i // s.gains.shape[1]]
        state.sets[1, i] = s.radii[i // s.gains.shape[1]]
        state.qos.flat[i] += s.gains.flat[i] * state.mixed.flat[i] + s.offsets.flat[i]
    for step in range(_MAX_STEPS):
        # The first step only projects what the last solve left.
        relaxation = _RELAXATION if step else 0.0
        unsettled = _project_v(state, inverse.constant, relaxation, tolerance)
        unsettled += _project_z(s, state, relaxation, tolerance)
        if step and not unsettled:
            break
        if len(s.mix):
            _set_product(inverse.from_z, state.mixed, state.reduced)
            add_product(inverse.from_v, state.v, state.reduced)
            add_transposed_product(inverse.conjugate_rows, state.reduced, state.v)
        _set_product(s.clutter, state.v_column, state.echoes)
        add_transposed_product(inverse.from_echoes_flat, state.echoes, state.v_column)
        if len(s.mix):
            _mix(s, state, inverse, state.v)
    for i in range(s.gains.size):
        state.qos.flat[i] -= state.z_copy.flat[i]
    moved = 0.0
    for i in range(s.centre.size):
        change = power(state.v_copy.flat[i] - state.solution.flat[i])
        if not change < np.inf:
            return np.inf
        moved = max(moved, change)
        state.solution.flat[i] = state.v_copy.flat[i]
    return np.sqrt(moved)


def _buffers(s: Subproblem) -> tuple[_State, _Inverse]:
    """Return the state that a first solve starts from, and the buffers of the inverse."""
    v = np.zeros_like(s.centre)
    from_echoes = np.zeros((len(s.clutter), *v.shape), complex)
    state = _State(
        solution=s.centre / np.maximum(np.abs(s.centre), 1),
        disc=s.centre.copy(),
        qos=np.zeros_like(s.gains),
        v=v,
        v_column=v.reshape(-1, 1),
        v_copy=np.zeros_like(v),
        reduced=np.zeros((len(s.rows), v.shape[1]), complex),
        mixed=np.zeros_like(s.gains),
        z_copy=np.zeros_like(s.gains),
        echoes=np.zeros((len(s.clutter), 1), complex),
        sets=np.zeros((2, s.gains.size)),
    )
    return state, _Inverse(
        constant=np.zeros(v.size, complex),
        conjugate_rows=np.zeros_like(s.rows),
        mix_transposed=np.zeros(s.mix.T.shape, complex),
        from_z=np.zeros(s.mix.T.shape, complex),
        from_v=np.zeros_like(s.rows),
        from_echoes=from_echoes,
        from_echoes_flat=from_echoes.reshape(s.clutter.shape),
        user_grams=np.zeros((3, len(s.rows), len(s.rows)), complex),
        clutter_gram=np.zeros((len(s.clutter), len(s.clutter)), complex),
    )


class TunedEngine:
    """Solves subproblems of one shape, each from where the last one ended."""

    def __init__(self, qos_weight: float) -> None:
        self._buffers: tuple[_State, _Inverse] | None = None
        self._tolerance = _TOLERANCE_LIMITS[0]
        self._qos_weight = qos_weight

    def __call__(self, subproblem: Subproblem) -> np.ndarray:
        self._buffers = self._buffers or _buffers(subproblem)
        state, inverse = self._buffers
        moved = only_overload(_solve)(subproblem, state, inverse, self._qos_weight, self._tolerance)
        if moved == np.inf:
            raise SubproblemError("its solution is not finite")
        low, high = _TOLERANCE_LIMITS
        self._tolerance = min(max(_RELATIVE_TOLERANCE * moved, low), high)
        return state.solution
