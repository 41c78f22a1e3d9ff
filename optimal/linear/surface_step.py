"""The convex step for the surface under a fixed precoder, on cvxpy.

It maximises the tangent of log SINR and of the users' own powers, less their interference, over |φ_n| ≤ 1 near the
current surface. The users enter at the prices of the precoder's multipliers. As hard constraints they would hold the
surface still, because the precoder has just made them tight.
"""

import cvxpy as cp
import numpy as np

from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.qos import add_user_gradients
from risdfrc.kernels.radar import add_sinr_gradient, radar_sinr
from risdfrc.optimal.linear.relaxation import Prices, solved


def surface_step(problem: Problem, signals: Signals, prices: Prices, caution: float) -> np.ndarray | None:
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
