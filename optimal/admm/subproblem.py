"""The one convex form that both steps of ADMM-MM take, and that both engines solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.qos import excess


class Subproblem(NamedTuple):
    """Minimise ‖V − centre‖² + ‖clutter·vec(V) − residuals‖² over complex V with every |V| ≤ 1 and Z in the QoS sets.

    Z = gains ⊙ (mix·rows·V) + offsets holds the users' symbols over ``scales``. V has S columns that share ``rows``
    and ``mix``: the L slots in the x step, and one in the φ step. Everything is of order one.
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
"""Solves a sequence of subproblems of one shape, and may remember the last."""


@kernel
def excesses(points: np.ndarray, model: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return each point minus its projection on the QoS set; ``radii`` has one value for each row."""
    out = np.empty_like(points)
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            out[row, column] = excess(points[row, column], model[0], radii[row], 0.0)
    return out
