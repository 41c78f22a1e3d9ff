"""The surface's moves on raw channels: each element's share of a link's signal, relative to that signal."""

import numpy as np

from risdfrc.agents.dropin.reading import TINY, energy
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import Problem, Signals

OUTWARD, BACK, CLUTTER_OUTWARD, CLUTTER_BACK, USERS, BOTH_WAYS, OUTWARD_BENT, BACK_BENT = range(8)
SURFACE_MOVES = 8


@inner_kernel
def _set_shares(problem: Problem, signals: Signals, link: int, sign: float, against: np.ndarray) -> float:
    """Set ``surface_scratch`` to the inner products of each element's path with a row, and return their mean power.

    A sign of −1 conjugates the reflection, as the paper's return path does.
    """
    g, h, phi, shares = problem.bs_to_ris, problem.ris_rows, signals.reflection, signals.surface_scratch
    elements = g.shape[2]
    for n in range(elements):
        shares[0, n], shares[1, n] = 0.0, 0.0
    for m in range(len(against)):
        real, imag = against[m].real, against[m].imag
        for n in range(elements):
            shares[0, n] += g[0, m, n] * real + g[1, m, n] * imag
            shares[1, n] += g[1, m, n] * real - g[0, m, n] * imag
    total = TINY
    for n in range(elements):
        real = h[0, link, n] * phi[0, n] - sign * h[1, link, n] * phi[1, n]
        imag = h[1, link, n] * phi[0, n] + sign * h[0, link, n] * phi[1, n]
        real, imag = real * shares[0, n] - imag * shares[1, n], real * shares[1, n] + imag * shares[0, n]
        shares[0, n], shares[1, n] = real, sign * imag
        total += real * real + imag * imag
    return total / max(elements, 1)


@inner_kernel
def _outward_shares(problem: Problem, signals: Signals, link: int) -> float:
    """Set the shares of what a link receives. Like its row, they are to be divided by the row's norm."""
    against, received = signals.row_scratch[0], signals.received[link]
    scale = 1 / energy(received)
    for m in range(len(against)):
        total = 0j
        for column in range(len(received)):
            total += received[column] * (problem.weights[link, column] * signals.waveform[m, column]).conjugate()
        against[m] = total * scale
    return _set_shares(problem, signals, link, 1.0, against)


@inner_kernel
def _back_shares(problem: Problem, signals: Signals, link: int) -> float:
    """Set the shares of what an echo brings back to the antennas."""
    against, column, reciprocal = signals.row_scratch[0], signals.returns[link], problem.model[0].reciprocal
    scale = 1 / energy(column)
    for m in range(len(against)):
        against[m] = scale * (column[m] if reciprocal else column[m].conjugate())
    return _set_shares(problem, signals, link, 1.0 if reciprocal else -1.0, against)


@inner_kernel
def _add_turn(signals: Signals, scale: float, move: np.ndarray) -> None:
    for n in range(len(move)):
        move[n] -= scale * signals.surface_scratch[1, n]


@inner_kernel
def _add_bent_turn(signals: Signals, scale: float, move: np.ndarray) -> None:
    for n in range(len(move)):
        move[n] -= scale * signals.surface_scratch[0, n] * signals.surface_scratch[1, n]


@inner_kernel
def add_surface_moves(problem: Problem, signals: Signals, outward_gain: float, moves: np.ndarray) -> None:
    """Add the (``SURFACE_MOVES``, N) turns that line each element up with a link's signal. All are of order one.

    ``outward_gain`` is the energy that the target's row had before it was scaled.
    """
    echoes, links = len(signals.returns), len(signals.rows)
    back = _back_shares(problem, signals, 0)
    _add_turn(signals, 1 / np.sqrt(back), moves[BACK])
    _add_bent_turn(signals, 1 / back, moves[BACK_BENT])
    outward = _outward_shares(problem, signals, 0)
    _add_turn(signals, 1 / np.sqrt(outward), moves[OUTWARD])
    _add_bent_turn(signals, 1 / outward, moves[OUTWARD_BENT])
    outward /= outward_gain
    outward_part, back_part = np.sqrt(outward / (outward + back)), np.sqrt(back / (outward + back))
    for n in range(moves.shape[1]):
        moves[BOTH_WAYS, n] = outward_part * moves[OUTWARD, n] + back_part * moves[BACK, n]
    for link in range(1, echoes):
        _add_turn(signals, 1 / np.sqrt(_outward_shares(problem, signals, link)) / (echoes - 1), moves[CLUTTER_OUTWARD])
        _add_turn(signals, 1 / np.sqrt(_back_shares(problem, signals, link)) / (echoes - 1), moves[CLUTTER_BACK])
    for link in range(echoes, links):
        _add_turn(signals, 1 / np.sqrt(_outward_shares(problem, signals, link)) / (links - echoes), moves[USERS])
