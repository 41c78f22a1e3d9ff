"""Observations that are tables of update directions, and the action that is a weighted sum of those.

A table has one column for each controlled decision variable. A *direction* is a row that is itself an action, such as
a gradient. The other rows are *states*, by which a policy chooses the directions' weights.
"""

from collections import namedtuple
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from risdfrc.kernels.arrays import Signals
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.surface import coefficient

# Keeps a quotient finite where its divisor is zero, and its own square is still a normal number.
TINY = 1e-150
# An RIS with amplitude loss but no phase levels is searched on this many phases.
_SEARCHED_PHASES = 64


def mix_directions(weights: Any, directions: Any, groups: np.ndarray | None = None) -> Any:
    """Compute the action Σ weight × direction, from NumPy arrays or from torch tensors.

    Leading axes broadcast. The sum is not clipped; the environment clips it to [−1, 1].

    Args:
        weights: (..., D), or with ``groups`` (..., G, D).
        directions: (..., D, P), for P decision variables.
        groups: (P,) integers: which of the G sets of weights each variable takes.

    Returns:
        The action, (..., P).
    """
    if groups is None:
        return (weights[..., None, :] @ directions)[..., 0, :]
    return (weights.swapaxes(-1, -2)[..., groups] * directions).sum(-2)


@dataclass(frozen=True)
class DirectionTable:
    """How to read a flat observation, or a batch of them, as a table with P columns."""

    names: tuple[str, ...]
    """All rows, from the top."""
    directions: tuple[str, ...]
    """The rows that are update directions, in the order of their weights."""

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.names)

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The other rows, from the top."""
        return tuple(name for name in self.names if name not in self.directions)

    def unflatten(self, observation: Any) -> Any:
        """Return the (..., rows, P) table of a (..., rows·P) array or tensor."""
        return observation.reshape(*observation.shape[:-1], self.rows, -1)

    def select(self, observation: Any, names: tuple[str, ...]) -> Any:
        """Return the named rows of a (..., rows·P) array or tensor, as (..., len(names), P)."""
        return self.unflatten(observation)[..., [self.names.index(name) for name in names], :]

    def summarise(self, observation: np.ndarray, waveform_actions: int) -> np.ndarray:
        """Reduce an observation to a length that does not depend on the problem's sizes.

        Args:
            observation: (..., rows·P).
            waveform_actions: How many of the P columns, the first ones, are the waveform's.

        Returns:
            (..., 4·rows), in [−1, 1]: each row's mean and then each row's mean magnitude, first over the waveform's
            columns and then over the RIS's. A part without columns gives zeros.
        """
        table = self.unflatten(observation)
        means = []
        for part in (table[..., :waveform_actions], table[..., waveform_actions:]):
            # A product with a vector takes a fraction of the time of ``mean``.
            average = np.full(part.shape[-1], 1 / max(part.shape[-1], 1), np.float32)
            means += [part @ average, np.abs(part) @ average]
        return np.concatenate(means, axis=-1)


def row_numbers(names: tuple[str, ...]) -> Any:
    """Return each name's position as an attribute, such as ``ROW.time``. Kernels read these as constants."""
    return namedtuple("RowNumbers", names)(*range(len(names)))


@inner_kernel
def squash(value: float) -> float:
    """Return v / (1 + |v|), which is v near zero and stays within (−1, 1)."""
    return value / (1 + abs(value))


@inner_kernel
def rough_angle(real: float, imag: float) -> float:
    """Return a cheap stand-in for atan2/π that agrees with it on the axes and diagonals."""
    half_turns = (1 - real / (abs(real) + abs(imag) + TINY)) / 2
    return half_turns if imag >= 0 else -half_turns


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
