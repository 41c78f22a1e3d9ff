"""What the ``prices`` and ``motion`` observations share: tables of directions to turn in, above states that rate them.

A direction is a turn as a share of the next step. A state is the same for all phases of a group, which is a slot of
the waveform or the whole surface.
"""

from typing import Any, NamedTuple

import numpy as np

from risdfrc.envs.observations.features import TINY, rough_angle, squash
from risdfrc.kernels.arrays import Signals
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.surface import coefficient

# A surface with amplitude loss but no levels is searched on this many phases.
_SEARCHED_PHASES = 64


class DirectionTable(NamedTuple):
    """The names of a table's rows."""

    directions: tuple[str, ...]
    states: tuple[str, ...]

    @property
    def rows(self) -> int:
        """Their number."""
        return len(self.directions) + len(self.states)


@inner_kernel
def clipped(value: float) -> float:
    """Return the nearest number in [−1, 1]."""
    return min(max(value, -1.0), 1.0)


@kernel
def hardware_levels(model: Any) -> np.ndarray:
    """Return the coefficients that an element can choose from, by rising phase; none for an ideal surface."""
    count = model.phase_levels
    if count == 0 and model.min_amplitude < 1:
        count = _SEARCHED_PHASES
    levels = np.zeros(count, np.complex128)
    for level in range(count):
        levels[level] = coefficient(2 * np.pi * level / count, model)
    return levels


@inner_kernel
def best_turns(signals: Signals, levels: np.ndarray, phases: np.ndarray, step_rad: float, out: np.ndarray) -> None:
    """Write each element's turn to the coefficient that gains most along the reflection's gradient."""
    phi, gradient = signals.reflection, signals.reflection_gradient
    for n in range(len(out)):
        real, imag = gradient[0, n], gradient[1, n]
        if len(levels) == 0:
            turn = np.pi * rough_angle(phi[0, n] * real + phi[1, n] * imag + TINY, phi[0, n] * imag - phi[1, n] * real)
        else:
            best, most = 0, -np.inf
            for level in range(len(levels)):
                gain = levels[level].real * real + levels[level].imag * imag
                if gain > most:
                    best, most = level, gain
            turn = 2 * np.pi * best / len(levels) - phases[n]
            turn -= 2 * np.pi * np.rint(turn / (2 * np.pi))
        out[n] = clipped(turn / step_rad)


@inner_kernel
def gradient_size(slopes: np.ndarray, first: int) -> float:
    """Return the root mean square of the gradient's modulus, over the phases from ``first`` on."""
    total = 0.0
    for i in range(first, slopes.shape[1]):
        total += slopes[0, i] ** 2 + slopes[1, i] ** 2
    return np.sqrt(total / max(slopes.shape[1] - first, 1)) + 1e-30


@inner_kernel
def write_slopes(slopes: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Write scaled slopes, squashed into (−1, 1)."""
    for i in range(len(out)):
        out[i] = squash(scale * slopes[i])


@inner_kernel
def mean_product(table: np.ndarray, left: int, right: int, first: int, last: int, stride: int) -> float:
    """Return the mean product of two rows over a group's columns."""
    total, count = 0.0, 0
    for i in range(first, last, stride):
        total += table[left, i] * table[right, i]
        count += 1
    return total / max(count, 1)
