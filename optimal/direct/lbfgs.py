"""L-BFGS with a backtracking line search, for any objective.

numba cannot cache a function that takes another, so the caller runs the loop: ``restart``, then hand ``advance`` the
value and the gradient at ``trial`` until it returns False.
"""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel

_PAIRS = 6
_MAX_TRIES = 20
_STATE = np.dtype(
    [(name, float) for name in ("value", "slope", "length", "scale")]
    + [(name, np.int64) for name in ("stored", "tries", "taken")]
)


class Lbfgs(NamedTuple):
    """The best point, the next one to try, and the latest steps and changes of gradient."""

    point: np.ndarray
    trial: np.ndarray
    inverse_diagonal: np.ndarray
    """Each variable's inverse curvature, up to a common factor."""
    gradient: np.ndarray
    direction: np.ndarray
    steps: np.ndarray
    changes: np.ndarray
    curvatures: np.ndarray
    shares: np.ndarray
    state: np.ndarray
    """(1,), of type ``_STATE``; ``taken`` counts the steps since the restart."""


@kernel
def new_lbfgs(point: np.ndarray, size: int) -> Lbfgs:
    """Return a search that moves the first ``size`` numbers of ``point`` in place."""
    vectors, pairs, numbers = np.ones((3, size)), np.zeros((2, _PAIRS, size)), np.zeros((2, _PAIRS))
    state = np.zeros(1, _STATE)
    return Lbfgs(
        point, point.copy(), vectors[0], vectors[1], vectors[2], pairs[0], pairs[1], numbers[0], numbers[1], state
    )


@inner_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner_kernel
def _add(target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]


@inner_kernel
def _set_direction(search: Lbfgs) -> None:
    """The two-loop recursion."""
    direction, stored, scale = search.direction, search.state[0].stored, search.state[0].scale
    direction.fill(0.0)
    _add(direction, -1.0, search.gradient)
    oldest = max(stored - _PAIRS, 0)
    for pair in range(stored - 1, oldest - 1, -1):
        i = pair % _PAIRS
        search.shares[i] = _dot(search.steps[i], direction) / search.curvatures[i]
        _add(direction, -search.shares[i], search.changes[i])
    for i in range(len(direction)):
        direction[i] *= scale * search.inverse_diagonal[i]
    for pair in range(oldest, stored):
        i = pair % _PAIRS
        _add(direction, search.shares[i] - _dot(search.changes[i], direction) / search.curvatures[i], search.steps[i])


@inner_kernel
def _remember(search: Lbfgs, gradient: np.ndarray) -> None:
    state = search.state[0]
    curvature = state.length * (_dot(search.direction, gradient) - state.slope)
    if curvature > 1e-14:
        pair, spread = state.stored % _PAIRS, 0.0
        for i in range(len(search.gradient)):
            search.steps[pair, i] = search.trial[i] - search.point[i]
            search.changes[pair, i] = gradient[i] - search.gradient[i]
            spread += search.changes[pair, i] ** 2 * search.inverse_diagonal[i]
        search.curvatures[pair], state.scale = curvature, curvature / spread
        state.stored += 1


@inner_kernel
def _set_trial(search: Lbfgs, length: float) -> None:
    search.state[0].length = length
    for i in range(len(search.direction)):
        search.trial[i] = search.point[i] + length * search.direction[i]


@inner_kernel
def restart(search: Lbfgs, scale: float) -> None:
    """Forget the past, and try ``point`` next. The first step is ``scale`` times the scaled gradient."""
    state = search.state[0]
    state.stored, state.taken, state.scale = 0, -1, scale
    _set_trial(search, 0.0)


@inner_kernel
def advance(search: Lbfgs, value: float, gradient: np.ndarray, limit: int, flat: float) -> bool:
    """Take the objective at ``trial`` and set the next; return False instead once ``trial`` is ``point`` for good.

    That is after ``limit`` steps, or where a step promises to gain less than ``flat``, or gains nothing.
    """
    state = search.state[0]
    if state.taken >= 0:
        if state.length == 0:
            return False
        if not value <= state.value + 1e-4 * state.length * state.slope:
            state.tries += 1
            _set_trial(search, 0.3 * state.length if state.tries < _MAX_TRIES else 0.0)
            return True
        _remember(search, gradient)
    for i in range(len(search.gradient)):
        search.point[i], search.gradient[i] = search.trial[i], gradient[i]
    state.value, state.tries, state.taken = value, 0, state.taken + 1
    _set_direction(search)
    state.slope = _dot(search.gradient, search.direction)
    if state.taken == limit or not state.slope < -flat:
        return False
    _set_trial(search, 1.0)
    return True
