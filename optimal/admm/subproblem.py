"""The one convex form that both steps of ADMM-MM take, and that both engines solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.problem import NO_QOS, Problem
from risdfrc.kernels.qos import excess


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


def constrained_users(problem: Problem) -> int:
    """Return how many users' symbols are constrained: all, or none."""
    return 0 if problem.model[0]["qos"] == NO_QOS else len(problem.radii)


def blank_subproblem(problem: Problem, shape: tuple[int, int], rows: np.ndarray, radii: np.ndarray) -> Subproblem:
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
            out[row, column] = excess(points[row, column], model[0], radii[row], 0.0)
    return out
