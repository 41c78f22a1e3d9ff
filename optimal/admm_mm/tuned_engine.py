"""The fast engine: operator splitting that uses a subproblem's structure and starts from the last solution.

Copies of V and of Z carry the two kinds of constraint, and each is a projection. The step between them inverts an
identity plus the clutter's rank Q plus the users' low rank, the same for every slot, by the Woodbury formula.
"""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.algebra import (
    add_product,
    add_transposed_product,
    clear,
    conjugated,
    product,
    row_products,
    solve_plus_identity,
    transposed,
)
from risdfrc.kernels.arrays import power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.symbol_qos import qos_residual, qos_shape
from risdfrc.optimal.admm_mm.subproblems import Subproblem, SubproblemError

_RELAXATION = 1.7
_MAX_STEPS = 1000
# A solution is exact to this share of how far the last one moved, within these limits.
_RELATIVE_TOLERANCE = 0.01
_TOLERANCE_LIMITS = (1e-4, 5e-4)
_DISC_WEIGHT = 4.0
# The weight of the QoS copies. In the φ step many symbols pin a few directions, which takes a large one.
WAVEFORM_WEIGHT = 16.0
REFLECTION_WEIGHT = 512.0
# From the paper's start a run creeps along its constraints, and the little that they give at this weight helps it.
PAPER_WEIGHT = 32.0


class _State(NamedTuple):
    """What one solve leaves to the next."""

    solution: np.ndarray
    disc: np.ndarray
    """(nS,): the copy of V plus its dual."""
    qos: np.ndarray
    """(cS,): the dual of Z's copy. A solve adds the copy, since Z has moved with the other variable."""


class _Inverse(NamedTuple):
    """The factors of the inverse of (1 + w_disc)·I + w_qos·AᴴA + CᴴC, with A = mix·rows and C the clutter."""

    base: np.ndarray
    """(nS,): the objective's part of the right-hand side."""
    conjugate_rows: np.ndarray
    mix_transposed: np.ndarray
    from_symbols: np.ndarray
    """(d, c): from a pull on the symbols to a change of V, in the coordinates of ``rows``."""
    from_pull: np.ndarray
    """(d, n): the same from a pull on V."""
    from_echoes: np.ndarray
    """(Q, nS): from the clutter's echoes to a change of V."""


@inner_kernel
def _disc_step(
    state: np.ndarray, v: np.ndarray, copy: np.ndarray, base: np.ndarray, relaxation: float, tolerance: float
) -> int:
    """Relax the state toward V, project it, and replace V by the pull on it; count the residuals that are too large."""
    unsettled, keep = 0, _DISC_WEIGHT / (1 + _DISC_WEIGHT)
    for i in range(len(state)):
        change = v[i] - copy[i]
        unsettled += power(change) >= tolerance * tolerance
        real, imag = state[i].real + relaxation * change.real, state[i].imag + relaxation * change.imag
        shrink = 1 / np.sqrt(max(real * real + imag * imag, 1.0))
        state[i], copy[i] = complex(real, imag), complex(real * shrink, imag * shrink)
        v[i] = base[i] + complex(real * keep * (2 * shrink - 1), imag * keep * (2 * shrink - 1))
    return unsettled


@inner_kernel
def _qos_step(
    s: Subproblem,
    state: np.ndarray,
    mixed: np.ndarray,
    copy: np.ndarray,
    sets: np.ndarray,
    relaxation: float,
    tolerance: float,
) -> int:
    """The same for Z, flattened. ``mixed`` holds mix·rows·V, and ``sets`` each symbol's scale and radius."""
    unsettled, shape = 0, qos_shape(s.model)
    gains, offsets = s.gains.reshape(len(state)), s.offsets.reshape(len(state))
    for i in range(len(state)):
        change = gains[i] * mixed[i] + offsets[i] - copy[i]
        unsettled += power(change) >= tolerance * tolerance
        state[i] += relaxation * change
    for i in range(len(state)):
        copy[i] = state[i] - qos_residual(state[i] * sets[0, i], shape, sets[1, i], 0.0) * (1 / sets[0, i])
    for i in range(len(state)):
        mixed[i] = gains[i].conjugate() * (copy[i] + copy[i] - state[i] - offsets[i])
    return unsettled


@kernel
def _factor(s: Subproblem, qos_weight: float) -> _Inverse:
    share, conjugate_rows = 1 / (1 + _DISC_WEIGHT), conjugated(s.rows, 1.0)
    mix_transposed = transposed(s.mix)
    from_symbols = conjugated(mix_transposed, qos_weight * share)
    solve_plus_identity(
        product(row_products(from_symbols, mix_transposed), row_products(s.rows, conjugate_rows)), from_symbols
    )
    from_pull = product(row_products(from_symbols, mix_transposed), conjugated(conjugate_rows, -1.0))
    base, pushes = np.zeros(s.centre.size, np.complex128), conjugated(s.clutter, share)
    centre = s.centre.reshape(len(base))
    for i in range(len(base)):
        base[i] = share * centre[i]
    for q in range(len(pushes)):
        for i in range(len(base)):
            base[i] += s.residuals[q] * pushes[q, i]
        push = pushes[q].reshape(s.centre.shape)
        add_transposed_product(conjugate_rows, product(from_pull, push), push)
    solve_plus_identity(row_products(pushes, s.clutter), pushes)
    for q in range(len(pushes)):
        for i in range(len(base)):
            pushes[q, i] = -pushes[q, i]
    return _Inverse(base, conjugate_rows, mix_transposed, from_symbols, from_pull, pushes)


@inner_kernel
def _mix(s: Subproblem, mix_transposed: np.ndarray, v: np.ndarray, reduced: np.ndarray, mixed: np.ndarray) -> None:
    """Set ``mixed`` to mix·rows·V."""
    clear(reduced)
    clear(mixed)
    add_product(s.rows, v, reduced)
    add_transposed_product(mix_transposed, reduced, mixed)


@inner_kernel
def _linear_step(
    s: Subproblem, inverse: _Inverse, v: np.ndarray, mixed: np.ndarray, reduced: np.ndarray, echoes: np.ndarray
) -> None:
    """Replace the pull in ``v``, with that in ``mixed``, by the V that balances them against the objective."""
    if len(mixed):
        clear(reduced)
        add_product(inverse.from_symbols, mixed, reduced)
        add_product(inverse.from_pull, v, reduced)
        add_transposed_product(inverse.conjugate_rows, reduced, v)
    column = v.reshape((v.size, 1))
    clear(echoes)
    add_product(s.clutter, column, echoes)
    add_transposed_product(inverse.from_echoes, echoes, column)


@kernel
def _split(s: Subproblem, state: _State, tolerance: float, qos_weight: float) -> float:
    """Iterate from the state, in place, until the copies agree; return how far the solution moved."""
    inverse, size, count, columns = _factor(s, qos_weight), s.centre.size, s.offsets.size, s.centre.shape[1]
    v, copy = np.zeros(s.centre.shape, np.complex128), np.zeros(size, np.complex128)
    mixed, qos_copy = np.zeros(s.offsets.shape, np.complex128), np.zeros(count, np.complex128)
    reduced, echoes = np.zeros((len(s.rows), columns), np.complex128), np.zeros((len(s.clutter), 1), np.complex128)
    sets, mix_transposed = np.zeros((2, count)), inverse.mix_transposed
    flat_v, flat_mixed, solution = v.reshape(size), mixed.reshape(count), state.solution.reshape(size)
    _mix(s, mix_transposed, state.solution, reduced, mixed)
    for row in range(len(mixed)):
        for column in range(columns):
            i = row * columns + column
            sets[0, i], sets[1, i] = s.scales[row], s.radii[row]
            state.qos[i] += s.gains[row, column] * flat_mixed[i] + s.offsets[row, column]
    for step in range(_MAX_STEPS):
        relaxation = _RELAXATION if step else 0.0
        unsettled = _disc_step(state.disc, flat_v, copy, inverse.base, relaxation, tolerance)
        unsettled += _qos_step(s, state.qos, flat_mixed, qos_copy, sets, relaxation, tolerance)
        if step and not unsettled:
            break
        _linear_step(s, inverse, v, mixed, reduced, echoes)
        if count:
            _mix(s, mix_transposed, v, reduced, mixed)
    for i in range(count):
        state.qos[i] -= qos_copy[i]
    moved, energy = 0.0, 0.0
    for i in range(size):
        moved, energy = max(moved, power(copy[i] - solution[i])), energy + power(copy[i])
        solution[i] = copy[i]
    return np.sqrt(moved) if energy < np.inf else np.inf


class TunedEngine:
    """Solves subproblems of one shape, each from where the last one ended."""

    def __init__(self, qos_weight: float) -> None:
        self._state: _State | None = None
        self._tolerance, self._qos_weight = _TOLERANCE_LIMITS[0], qos_weight

    def __call__(self, subproblem: Subproblem) -> np.ndarray:
        if self._state is None:
            centre, duals = subproblem.centre, np.zeros(subproblem.offsets.size, complex)
            self._state = _State(centre / np.maximum(np.abs(centre), 1), centre.flatten(), duals)
        moved = _split(subproblem, self._state, self._tolerance, self._qos_weight)
        if not moved < np.inf:
            raise SubproblemError("its solution is not finite")
        low, high = _TOLERANCE_LIMITS
        self._tolerance = min(max(_RELATIVE_TOLERANCE * moved, low), high)
        return self._state.solution
