"""Element-by-element search of the surface over a grid of phases."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.problem import Problem, Signals
from risdfrc.kernels.surface import coefficient, set_surface
from risdfrc.optimal.direct.lagrangian import Lagrangian, objective


@inner_kernel
def set_element(problem: Problem, signals: Signals, n: int, value: complex) -> None:
    """Change one coefficient, and the rows and returns with it."""
    change = value - complex(signals.reflection[0, n], signals.reflection[1, n])
    signals.reflection[0, n], signals.reflection[1, n] = value.real, value.imag
    model = problem.model[0]
    for link in range(len(signals.rows)):
        row = complex(problem.ris_rows[0, link, n], problem.ris_rows[1, link, n])
        for m in range(signals.rows.shape[1]):
            path = row * complex(problem.bs_to_ris[0, m, n], problem.bs_to_ris[1, m, n])
            signals.rows[link, m] += path * change
            if link < model.echoes:
                signals.returns[link, m] += (path if model.reciprocal else path.conjugate()) * change


@kernel
def sweep_elements(
    problem: Problem, signals: Signals, terms: Lagrangian, weight: float, phases: np.ndarray, levels: int
) -> int:
    """Give each of the N ``phases`` in turn its best of ``levels``, under the signals' waveform; return how many moved.

    The measure is the direct solver's objective, so the users' multipliers price the harm to their symbols.
    """
    set_surface(problem, signals, phases)
    update_links(problem, signals)
    moved = 0
    for n in range(len(phases)):
        best_phase, least = phases[n], np.inf
        for level in range(levels):
            phase = 2 * np.pi * level / levels
            set_element(problem, signals, n, coefficient(phase, problem.model[0]))
            transmit(problem, signals)
            value = objective(problem, signals, terms, weight)[0]
            if value < least:
                best_phase, least = phase, value
        moved += np.cos(best_phase - phases[n]) < 1 - 1e-9
        phases[n] = best_phase
        set_element(problem, signals, n, coefficient(best_phase, problem.model[0]))
    return moved
