"""One local descent of the direct solver: L-BFGS between dual steps, under a rising weight."""

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.problem import Problem, Signals, fill
from risdfrc.optimal.direct.lbfgs import advance, new_lbfgs, restart
from risdfrc.optimal.linear.lagrangian import Lagrangian, multiplier_energy, update_multipliers, value_and_slopes

_WEIGHT_GROWTH = 1.4
# A share's inverse curvature, against that of W's numbers.
_SHARE_SOFTNESS = 16.0
# A step that promises less than this share of the tolerance is not taken.
_FLAT = 0.03


@kernel
def descend(
    problem: Problem,
    signals: Signals,
    terms: Lagrangian,
    numbers: np.ndarray,
    surface: bool,
    weight: float,
    steps_each: int,
    tolerance: float,
    dual_steps: int,
) -> tuple[float, int]:
    """Descend from ``numbers``, in place, with links that are up to date; return the objective and the steps taken.

    The signals then hold the end point. The objective is an estimate of −log SINR once the QoS holds. ``weight`` is the
    first QoS weight, and ``tolerance`` the residual that ends the dual steps, as a share of a user's reach.
    """
    shares = 2 * signals.waveform.size
    phases = shares + len(terms.scales)
    search, steps = new_lbfgs(numbers, len(numbers) if surface else phases), 0
    estimate = np.inf
    for dual_step in range(dual_steps):
        fill(search.inverse_diagonal[shares:phases], _SHARE_SOFTNESS)
        fill(search.inverse_diagonal[phases:], (len(numbers) - phases) * (0.5 + weight / 20))
        restart(search, 1 / (2 + weight))
        going = True
        while going:
            value = value_and_slopes(problem, signals, terms, weight, search.trial, surface)
            going = advance(search, value, terms.slopes[1], steps_each, _FLAT * tolerance)
        steps += search.state[0].taken
        estimate = search.state[0].value - multiplier_energy(terms) / (2 * weight)
        if update_multipliers(terms, weight) < tolerance and (dual_step > 1 or search.state[0].taken < steps_each):
            break
        weight *= _WEIGHT_GROWTH
    return estimate, steps
