"""L-BFGS from several starts at once, for a function that costs nearly as much at one point as at a batch of them."""

from collections.abc import Callable

import numpy as np

from risdfrc.optimal.direct.steps import ARMIJO, MIN_CURVATURE, two_loop_recursion
from risdfrc.projection import MAX_MOVE

# L-BFGS's memory is long, because nulls of interference make narrow ridges. With many variables it is shorter, so that
# the recursion stays cheaper than autograd.
MIN_PAIRS = 24
_MAX_PAIRS = 100
_REMEMBERED_ENTRIES = 6000
# The first inverse curvature. The functions are scaled to a slope near one.
_FIRST_STEP = 0.05
_BACKTRACK = 0.3


class BatchedLbfgs:
    """Minimises B functions of n variables in lockstep. Its memory is kept for the next, similar functions."""

    def __init__(self, count: int, size: int) -> None:
        self._pairs = min(max(_REMEMBERED_ENTRIES // size, MIN_PAIRS), _MAX_PAIRS)
        self._moves = np.zeros((count, self._pairs, size))
        self._changes = np.zeros((count, self._pairs, size))
        self._scalars = np.zeros((count, 2, self._pairs))
        self._stored = np.zeros(count, np.int64)
        self._diagonals = np.full((count, size), _FIRST_STEP)

    def minimise(
        self,
        function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        points: np.ndarray,
        max_steps: int,
        min_decrease: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Descend, with one call of the function for each step. A start whose step fails tries a shorter one next.

        Args:
            function: From points, (B, n), to values, (B,), and gradients, (B, n). A step to where they are not finite
                fails.
            points: The starts.
            max_steps: The most calls after the first.
            min_decrease: (B,). The descent ends where no start's step promises more.

        Returns:
            The last points, by how much each value fell, and the number of steps.
        """
        points = points.copy()
        values, gradients = function(points)
        first_values = values.copy()
        gradients[~np.isfinite(gradients)] = 0
        lengths = np.ones(len(points))
        steps = 0
        while steps < max_steps:
            ascents = self._times_inverse_hessian(gradients)
            shortening = MAX_MOVE / np.maximum(np.linalg.norm(ascents, axis=1), MAX_MOVE)
            moves = -(lengths * shortening)[:, None] * ascents
            promised = -(moves * gradients).sum(axis=1)
            if (promised <= min_decrease).all():
                break
            steps += 1
            new_values, new_gradients = function(points + moves)
            finite = np.isfinite(new_values) & np.isfinite(new_gradients).all(axis=1)
            taken = finite & (new_values <= values - ARMIJO * promised)
            self._remember(np.flatnonzero(taken), moves[taken], new_gradients[taken] - gradients[taken])
            points[taken] += moves[taken]
            values[taken] = new_values[taken]
            gradients[taken] = new_gradients[taken]
            lengths = np.where(taken, 1.0, _BACKTRACK * lengths)
        with np.errstate(invalid="ignore"):
            return points, first_values - values, steps

    def _times_inverse_hessian(self, gradients: np.ndarray) -> np.ndarray:
        products = gradients.copy()
        memory = (self._moves, self._changes, self._scalars, self._stored, self._diagonals, products)
        for arguments in zip(*memory, strict=True):
            two_loop_recursion(*arguments)
        return products

    def _remember(self, starts: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> None:
        """Store the steps that some starts took, and the changes of their gradients."""
        curvatures = (moves * changes).sum(axis=1)
        convex = curvatures > MIN_CURVATURE
        # Where the function curves downward, a longer step is better.
        self._diagonals[starts[~convex]] = np.minimum(2 * self._diagonals[starts[~convex]], 1 / MIN_CURVATURE)
        starts = starts[convex]
        places = self._stored[starts] % self._pairs
        self._moves[starts, places] = moves[convex]
        self._changes[starts, places] = changes[convex]
        self._scalars[starts, 0, places] = curvatures[convex]
        self._diagonals[starts] = (curvatures[convex] / (changes[convex] ** 2).sum(axis=1))[:, None]
        self._stored[starts] += 1
