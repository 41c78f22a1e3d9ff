"""A batch's SINR and QoS penalty with their gradients, from the kernels and their adjoints."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import back_to_design, back_to_surface, clear_gradients, propagate
from risdfrc.kernels.problem import Problem, Signals, new_signals, power, problem_at
from risdfrc.kernels.qos import QOS_TOLERANCE, separation, violations
from risdfrc.kernels.radar import add_sinr_gradient, decibels, radar_sinr
from risdfrc.linear.gradients import add_shortfall_gradient
from risdfrc.linear.users import NEED_TOLERANCE, shortfall

SINR_DB, PENALTY = range(2)


@inner_kernel
def _add_violation_gradient(problem: Problem, signals: Signals) -> None:
    """Add the gradient of the mean distance that ``violations`` returns. The surface also moves each user's reach."""
    model, echoes, users = problem.model[0], len(signals.mix), len(signals.reach)
    for user in range(users):
        link, reach, distances = echoes + user, signals.reach[user], 0.0
        scale = 1 / (reach * users * signals.waveform.shape[1])
        for slot in range(signals.waveform.shape[1]):
            distance, normal, _ = separation(signals.received[link, slot], model, problem.radii[user], 0.0)
            violated = distance > QOS_TOLERANCE
            signals.received_gradient[link, slot] = scale * normal if violated else 0j
            distances += distance if violated else 0.0
        back_to_design(problem, signals, link, False)
        # Both ways to the surface lead through the user's row, so they share one pass over the elements.
        row_gradient, weighted = signals.row_scratch[0], signals.received_gradient[link]
        through_reach = -scale * distances * power(problem.weights[link, 0]) / reach**2 if reach > 1 else 0.0
        for m in range(len(row_gradient)):
            total, sent = through_reach * signals.rows[link, m], signals.waveform[m]
            for slot in range(len(sent)):
                total += weighted[slot] * sent[slot].conjugate()
            row_gradient[m] = total
        back_to_surface(problem, signals, link, 1.0, row_gradient)


@inner_kernel
def _penalty(problem: Problem, signals: Signals, linear: bool, differentiate: bool) -> float:
    """Return the environment's penalty at a weight of one, and perhaps add its gradient."""
    if linear:
        count, depth = shortfall(problem, signals, NEED_TOLERANCE)
        if differentiate:
            add_shortfall_gradient(problem, signals, 1.0, True)
        return count / len(signals.reach) + depth
    count, depth = violations(problem, signals)
    if differentiate and count:
        _add_violation_gradient(problem, signals)
    return count / (len(signals.reach) * signals.waveform.shape[1]) + depth


@inner_kernel
def _hand_over(signals: Signals, unit: float, waveform_gradient: np.ndarray, reflection_gradient: np.ndarray) -> None:
    for m in range(len(waveform_gradient)):
        for column in range(waveform_gradient.shape[1]):
            waveform_gradient[m, column] = signals.waveform_gradient[m, column] * (1 / unit)
    for n in range(len(reflection_gradient)):
        reflection_gradient[n] = complex(signals.reflection_gradient[0, n], signals.reflection_gradient[1, n])
    clear_gradients(signals)


@kernel
def score_batch(
    problems: Problem,
    linear: bool,
    units: np.ndarray,
    waveforms: np.ndarray,
    reflections: np.ndarray,
    scores: np.ndarray,
    waveform_gradients: np.ndarray,
    reflection_gradients: np.ndarray,
) -> None:
    """Fill the (B, 2) scores and, unless they are empty, their (B, 2, M, L) and (B, 2, N) gradients.

    ``units`` holds each instance's ``waveform_unit``.
    """
    signals, differentiate = new_signals(problem_at(problems, 0)), len(waveform_gradients) > 0
    for b in range(len(units)):
        problem = problem_at(problems, b)
        for m in range(waveforms.shape[1]):
            for column in range(waveforms.shape[2]):
                signals.waveform[m, column] = waveforms[b, m, column] * (1 / units[b])
        for n in range(reflections.shape[1]):
            signals.reflection[0, n], signals.reflection[1, n] = reflections[b, n].real, reflections[b, n].imag
        propagate(problem, signals)
        sinr = radar_sinr(signals)
        scores[b, SINR_DB] = decibels(sinr)
        if differentiate:
            add_sinr_gradient(problem, signals, 10 / (np.log(10.0) * sinr), True)
            _hand_over(signals, units[b], waveform_gradients[b, SINR_DB], reflection_gradients[b, SINR_DB])
        scores[b, PENALTY] = _penalty(problem, signals, linear, differentiate)
        if differentiate:
            _hand_over(signals, units[b], waveform_gradients[b, PENALTY], reflection_gradients[b, PENALTY])
