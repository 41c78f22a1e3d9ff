"""The direct solver's objective: −log SINR with an augmented Lagrangian on the QoS sets, in the ML + N phases."""

from typing import NamedTuple

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import clear_gradients, transmit, update_links
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, power
from risdfrc.kernels.qos import add_user_gradients, excess
from risdfrc.kernels.radar import add_sinr_gradient, radar_sinr
from risdfrc.kernels.surface import phase_gradients, set_surface, set_waveform


class Lagrangian(NamedTuple):
    """The QoS terms of the objective, and room for its derivatives."""

    multipliers: np.ndarray
    """(K, L), complex."""
    scales: np.ndarray
    """(K,): each user's reach at the start, which makes its residuals of order one."""
    slopes: np.ndarray
    """(2, ML + N)."""


@kernel
def new_lagrangian(signals: Signals) -> Lagrangian:
    """Return zero multipliers, for signals whose links are up to date."""
    multipliers = np.zeros((len(signals.reach), signals.waveform.shape[1]), np.complex128)
    return Lagrangian(
        multipliers, signals.reach.copy(), np.zeros((2, signals.waveform.size + signals.reflection.shape[1]))
    )


@inner_kernel
def objective(problem: Problem, signals: Signals, terms: Lagrangian, weight: float) -> tuple[float, float]:
    """Return the objective and the SINR of propagated signals, and set the users' ``received_gradient``.

    The factor ML/2 gives each waveform phase a curvature near one, like that of a QoS term of weight one.
    """
    model, sinr = problem.model[0], radar_sinr(signals)
    value = -signals.waveform.size / 2 * np.log(sinr)
    for user in range(0 if model.qos == NO_QOS else len(terms.scales)):
        link, scale = model.echoes + user, terms.scales[user]
        shift, stiffness = scale / weight, weight / scale**2
        for slot in range(signals.waveform.shape[1]):
            point = signals.received[link, slot] + shift * terms.multipliers[user, slot]
            miss = excess(point, model, problem.radii[user], 0.0)
            value += stiffness / 2 * power(miss)
            signals.received_gradient[link, slot] = stiffness * miss
    return value, sinr


@inner_kernel
def value_and_slopes(
    problem: Problem, signals: Signals, terms: Lagrangian, weight: float, phases: np.ndarray, surface: bool
) -> float:
    """Return the objective at ``phases`` and set ``terms.slopes[1]`` to its gradient. The surface may be held."""
    set_waveform(signals, phases)
    if surface:
        set_surface(problem, signals, phases[signals.waveform.size :])
        update_links(problem, signals)
    transmit(problem, signals)
    value, sinr = objective(problem, signals, terms, weight)
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, -signals.waveform.size / 2 / sinr, surface)
    if problem.model[0].qos != NO_QOS:
        add_user_gradients(problem, signals, surface)
    phase_gradients(problem, signals, phases, terms.slopes)
    return value


@inner_kernel
def update_multipliers(problem: Problem, signals: Signals, terms: Lagrangian, weight: float) -> float:
    """Take the dual step for propagated signals; return the largest residual, as a share of the user's reach."""
    objective(problem, signals, terms, weight)
    residual, model = 0.0, problem.model[0]
    for user in range(0 if model.qos == NO_QOS else len(terms.scales)):
        for slot in range(signals.waveform.shape[1]):
            multiplier = terms.scales[user] * signals.received_gradient[model.echoes + user, slot]
            residual = max(residual, power(multiplier - terms.multipliers[user, slot]))
            terms.multipliers[user, slot] = multiplier
    return np.sqrt(residual) / weight
