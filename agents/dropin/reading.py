"""From a ``channels`` observation to what each link receives. This is all that the policy knows of the model."""

import numpy as np

from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.problem import Problem, Signals, power

TINY = 1e-150


@inner_kernel
def _take_planes(numbers: np.ndarray, at: int, real: np.ndarray, imag: np.ndarray, scale: float) -> int:
    pairs = numbers[at:]
    for i in range(len(real)):
        real[i], imag[i] = scale * pairs[2 * i], scale * pairs[2 * i + 1]
    return at + 2 * len(real)


@inner_kernel
def _take_complex(numbers: np.ndarray, at: int, out: np.ndarray, scale: float) -> int:
    for i in range(len(out)):
        out[i] = complex(scale * numbers[at + 2 * i], scale * numbers[at + 2 * i + 1])
    return at + 2 * len(out)


@inner_kernel
def _peak(numbers: np.ndarray, at: int, entries: int) -> float:
    """Return the largest modulus of the channel at this place, which follows it in units of 200 dB."""
    return 10.0 ** (10.0 * numbers[at + 2 * entries])


@inner_kernel
def read_channels(numbers: np.ndarray, linear: bool, problem: Problem, signals: Signals) -> None:
    """Set the channels, the conjugate symbols and the design, and from them the links' rows."""
    _, antennas, elements = problem.bs_to_ris.shape
    at, scale = 0, _peak(numbers, 0, antennas * elements)
    for m in range(antennas):
        at = _take_planes(numbers, at, problem.bs_to_ris[0, m], problem.bs_to_ris[1, m], scale)
    at += 1
    for link in range(len(problem.direct_rows)):
        at = 1 + _take_complex(numbers, at, problem.direct_rows[link], _peak(numbers, at, antennas))
        scale = _peak(numbers, at, elements)
        at = 1 + _take_planes(numbers, at, problem.ris_rows[0, link], problem.ris_rows[1, link], scale)
    if not linear:
        for link in range(len(signals.returns), len(problem.weights)):
            at = _take_complex(numbers, at, problem.weights[link], 1.0)
    for m in range(antennas):
        at = _take_complex(numbers, at, signals.waveform[m], 1.0)
    _take_planes(numbers, at, signals.reflection[0], signals.reflection[1], 1.0)
    update_links(problem, signals)


@inner_kernel
def energy(values: np.ndarray) -> float:
    """Return the sum of the squared moduli, which is never quite zero."""
    total = TINY
    for value in values:
        total += power(value)
    return total


@inner_kernel
def direction(value: complex) -> complex:
    """Return a number over its modulus, or zero."""
    return value * (1 / np.sqrt(power(value) + TINY))


@inner_kernel
def receive(problem: Problem, signals: Signals) -> None:
    """Scale every row to norm one and set ``received``, where a user's symbol lies on the positive real axis."""
    for row in signals.rows:
        scale = 1 / np.sqrt(energy(row))
        for m in range(len(row)):
            row[m] *= scale
    transmit(problem, signals)
