"""The subproblem of ADMM-MM's x and α step. The scalings α are implicit in the QoS sets."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals, power
from risdfrc.optimal.admm.mm_bound import linearise
from risdfrc.optimal.admm.subproblem import Subproblem, blank_subproblem, constrained_users


def blank_waveform_step(problem: Problem) -> Subproblem:
    """Return room for the problem's x steps."""
    users, antennas, samples = constrained_users(problem), problem.direct_rows.shape[1], problem.weights.shape[1]
    return blank_subproblem(problem, (antennas, samples), np.zeros((users, antennas), complex), problem.radii[:users])


@inner_kernel
def tie_waveform_to_symbols(problem: Problem, signals: Signals, step: Subproblem) -> None:
    """Fill the step's constraints, for signals whose links are up to date."""
    for user in range(len(step.rows)):
        link, reach = len(signals.mix) + user, signals.reach[user]
        size = np.sqrt(power(problem.weights[link, 0]))
        step.scales[user] = reach
        for m in range(step.rows.shape[1]):
            step.rows[user, m] = signals.rows[link, m] * (size / reach)
        for slot in range(step.gains.shape[1]):
            step.gains[user, slot] = problem.weights[link, slot] * (1 / size)


@inner_kernel
def fill_waveform_step(
    problem: Problem, signals: Signals, receive_filter: np.ndarray, anchor: np.ndarray, penalty: float, step: Subproblem
) -> None:
    """Make the step the MM bound plus (penalty/2)·‖X − anchor‖², under the QoS, for propagated signals."""
    centre = step.centre.reshape(len(anchor))
    for echo in range(len(signals.mix)):
        slopes = step.clutter[echo - 1] if echo else centre
        linearise(problem, signals, receive_filter, echo, False, slopes)
        for i in range(len(slopes)):
            slopes[i] = slopes[i] * np.sqrt(2 / penalty) if echo else anchor[i] + slopes[i].conjugate() * (2 / penalty)
    tie_waveform_to_symbols(problem, signals, step)
