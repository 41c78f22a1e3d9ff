"""The ``channels`` observation: the instance and the design as they are, with nothing derived from the model."""

from typing import Any

import numpy as np

from risdfrc.envs.step import Observation, StepContext
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.scenario import Scenario
from risdfrc.signal_model import signal_model


def channels_size(antennas: int, elements: int, users: int, samples: int, clutter_sources: int) -> int:
    """Return the observation's length."""
    links = 1 + clutter_sources + users
    channels = 2 * antennas * elements + 1 + links * (2 * elements + 2 * antennas + 2)
    return channels + 2 * users * samples + 2 * antennas * samples + 2 * elements + 1


@inner_kernel
def _put(out: np.ndarray, at: int, real: np.ndarray, imag: np.ndarray, scale: float) -> int:
    for i in range(len(real)):
        out[at + 2 * i], out[at + 2 * i + 1] = scale * real[i], scale * imag[i]
    return at + 2 * len(real)


@inner_kernel
def _put_channel(out: np.ndarray, at: int, real: np.ndarray, imag: np.ndarray) -> int:
    """Write a channel over its largest modulus, then that modulus in units of 200 dB."""
    peak = 1e-40
    for i in range(len(real)):
        peak = max(peak, real[i] ** 2 + imag[i] ** 2)
    at = _put(out, at, real, imag, 1 / np.sqrt(peak))
    out[at] = max(np.log10(peak) / 20, -1.0)
    return at + 1


@inner_kernel
def write_channels(problem: ProblemArrays, signals: Signals, context: StepContext, _work: int, out: np.ndarray) -> None:
    """Write G, each link's direct and RIS rows, the conjugate symbols, the waveform, the reflection and the time."""
    link_size = problem.bs_to_ris[0].size
    at = _put_channel(out, 0, problem.bs_to_ris[0].reshape(link_size), problem.bs_to_ris[1].reshape(link_size))
    for link in range(len(problem.direct_rows)):
        at = _put_channel(out, at, problem.direct_rows[link].real, problem.direct_rows[link].imag)
        at = _put_channel(out, at, problem.ris_rows[0, link], problem.ris_rows[1, link])
    for link in range(problem.model[0].echoes, len(problem.weights)):
        weights = problem.weights[link]
        at = _put(out, at, weights.real, weights.imag, 1 / np.sqrt(power(weights[0])))
    for m in range(len(signals.waveform)):
        at = _put(out, at, signals.waveform[m].real, signals.waveform[m].imag, 1.0)
    out[_put(out, at, signals.reflection[0], signals.reflection[1], 1.0)] = context.time


@inner_kernel
def _no_work(_signals: Signals) -> int:
    return 0


def _size(s: Scenario | Instance, _actions: int) -> int:
    return channels_size(s.antennas, s.ris_elements, s.users, s.samples, s.clutter_sources)


CHANNELS = Observation(_size, _no_work, write_channels)


@inner_kernel
def _write_linear(problem: ProblemArrays, signals: Signals, context: StepContext, work: int, out: np.ndarray) -> None:
    # The symbols are read from the users' weights, so those are left out.
    link, ris_rows, direct_rows, weights, delays, radii, sinr_targets, model = problem
    without_symbols = ProblemArrays(
        link, ris_rows, direct_rows, weights[: len(signals.mix)], delays, radii, sinr_targets, model
    )
    write_channels(without_symbols, signals, context, work, out)


def _linear_size(s: Any, _actions: int) -> int:
    streams = signal_model(s).columns(s)
    return channels_size(s.antennas, s.ris_elements, s.users, streams, s.clutter_sources) - 2 * s.users * streams


LINEAR_CHANNELS = CHANNELS._replace(size=_linear_size, write=_write_linear)
