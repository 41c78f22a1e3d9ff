"""The moves and the summary of a batch of ``channels`` observations."""

import numpy as np

from risdfrc.agents.dropin.precoder_moves import add_precoder_moves
from risdfrc.agents.dropin.reading import TINY, energy, read_channels, receive
from risdfrc.agents.dropin.surface_moves import add_surface_moves
from risdfrc.agents.dropin.waveform_moves import USER_FIGURES, add_waveform_moves
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.problem import Problem, new_signals

# The summary of raw channels has these, and then the users' figures.
_TIME, _OUTWARD_GAIN, _BACK_GAIN, _LOG_ON_TARGET, _ON_TARGET, _USERS = range(6)
SUMMARY_FIGURES = _USERS + USER_FIGURES


@inner_kernel
def _usual_gain(problem: Problem) -> float:
    """Return the mean energy of the target's row under a random surface."""
    total, g, h = energy(problem.direct_rows[0]) + TINY, problem.bs_to_ris, problem.ris_rows
    for m in range(g.shape[1]):
        for n in range(g.shape[2]):
            total += (g[0, m, n] ** 2 + g[1, m, n] ** 2) * (h[0, 0, n] ** 2 + h[1, 0, n] ** 2)
    return total


@kernel
def write_channel_moves(
    observations: np.ndarray,
    problem: Problem,
    linear: bool,
    summaries: np.ndarray,
    waveform: np.ndarray,
    surface: np.ndarray,
) -> None:
    """Fill zeroed arrays, each with the batch as its first axis. ``problem`` is room for one observation's channels."""
    signals = new_signals(problem)
    for index in range(len(observations)):
        read_channels(observations[index], linear, problem, signals)
        summary, outward_gain, usual_gain = summaries[index], energy(signals.rows[0]), _usual_gain(problem)
        receive(problem, signals)
        if linear:
            on_target = add_precoder_moves(signals, waveform[index], summary[_USERS:])
        else:
            on_target = add_waveform_moves(problem, signals, waveform[index], summary[_USERS:])
        add_surface_moves(problem, signals, outward_gain, surface[index])
        summary[_TIME] = 4 * observations[index, -1] - 2
        summary[_OUTWARD_GAIN] = 2 * np.tanh(np.log(outward_gain / usual_gain) / 2)
        summary[_BACK_GAIN] = 2 * np.tanh(np.log(energy(signals.returns[0]) / usual_gain) / 2)
        summary[_LOG_ON_TARGET], summary[_ON_TARGET] = np.log(on_target + 1e-3), 2 * on_target - 1
