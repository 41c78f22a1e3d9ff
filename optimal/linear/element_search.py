"""Element-by-element search of the surface over a grid of phases."""

import numpy as np

from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.links import transmit
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.surface import coefficient
from risdfrc.optimal.direct.element_search import set_element
from risdfrc.optimal.linear.lagrangian import Lagrangian, objective


@kernel
def sweep_elements(
    problem: Problem, signals: Signals, terms: Lagrangian, weight: float, phases: np.ndarray, levels: int
) -> bool:
    """Give each of the N ``phases``, which the signals hold, its best of ``levels`` in turn; return whether any moved.

    The precoder is held, and the users' multipliers price the harm to them.
    """
    moved, model = False, problem.model[0]
    for n in range(len(phases)):
        held, least = phases[n], np.inf
        for level in range(levels):
            set_element(problem, signals, n, coefficient(2 * np.pi * level / levels, model))
            transmit(problem, signals)
            value = objective(problem, signals, terms, weight)[0]
            if value < least:
                phases[n], least = 2 * np.pi * level / levels, value
        set_element(problem, signals, n, coefficient(phases[n], model))
        moved |= np.cos(held - phases[n]) < 1 - 1e-9
    return moved
