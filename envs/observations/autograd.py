"""The update directions of a ``Problem``, from its gradients by autograd.

The compiled tables already turn the gradient of log SINR into steps that keep the scenario's QoS. A problem's table is
the same, with the gradient of its Lagrangian in that place. The multipliers come from one step of sequential quadratic
programming: the move nearest to an ascent of the objective that meets the linearised constraints. Every gradient is
normalised, so no row depends on the unit of the objective or of a constraint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from risdfrc.envs.observations.directions import TINY
from risdfrc.envs.task import Task
from risdfrc.kernels.algebra import dot
from risdfrc.kernels.compiled import inner_kernel

# Each entry costs a backward pass. The others of one function have their turn when they become the worst.
_WORST_ENTRIES = 6
# The weights of the ``gradient`` rule are tuned to the constants below. Moves are RMS shares of the step.
_ASCENT = 1.5  # Below one, the constraints outweigh the objective while the steps are large.
_MARGIN = 0.05  # Inside the constraints, so that a step's overshoot still meets them.
_RIDGE = 0.02  # Keeps the multipliers finite where the linearised constraints contradict each other.
_SWEEPS = 20
_LOG_SINR_SIZE = 3.0  # That of the gradient which the compiled tables expect, by ``_design_norms``.
_MOST_POWER_MOVE = 0.4  # Leaves most of an action to the beams.
_POWER_STEP = 0.5  # In log norm, for each unit of the row ``priced_radial``.


class Linearised(NamedTuple):
    """The E worst entries of one function at B designs, the worst first."""

    values: np.ndarray
    """(B, E)."""
    gradients: np.ndarray
    """(B, E, M·columns + N), complex: in the kernels' flat waveform and reflection, which are of unit size."""


class Directions(NamedTuple):
    """What the gradients of a problem give, for B designs."""

    gradient: np.ndarray
    """(B, M·columns + N), complex: of the Lagrangian, for ``StepContext.gradient``."""
    constraint_step: np.ndarray
    """(B, P): the shortest action that meets the linearised constraints."""
    sensitivities: np.ndarray
    """(B, constraints): how much each one's worst entry can change if the variables move by one radian, RMS."""


def linearise(values: torch.Tensor, leaves: Sequence[torch.Tensor], scales: np.ndarray) -> Linearised:
    """Differentiate the smallest of (B, C) values in the waveform and the reflection, which are ``scales`` × ours."""
    worst = values.topk(min(values.shape[1], _WORST_ENTRIES), largest=False).values
    gradients = np.empty((*worst.shape, scales.shape[1]), complex)
    for place in range(worst.shape[1]):
        # A design's value depends on that design alone, so the sum's gradient holds that of each.
        parts = torch.autograd.grad(worst[:, place].sum(), leaves, retain_graph=True, materialize_grads=True)
        np.multiply(torch.cat([part.flatten(1) for part in parts], 1).numpy(), scales, out=gradients[:, place])
    return Linearised(worst.detach().numpy(), gradients)


def _jacobian(task: Task, designs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the derivatives in the controlled variables, (B, E, P), from complex gradients at these designs."""
    first_ris = designs.shape[1] - task.sized.ris_elements
    relative = designs.conj()[:, None] * gradients
    waveform = relative.imag[..., :first_ris]
    if not task.model.constant_modulus:
        waveform = np.ascontiguousarray(gradients[..., :first_ris]).view(float) / np.sqrt(task.waveform_variables)
    columns = np.concatenate([waveform, relative.imag[..., first_ris:], relative.real[..., first_ris:]], axis=-1)
    return columns[..., : len(task.controlled)]


def _design_norms(task: Task, gradients: np.ndarray) -> np.ndarray:
    """Return the norms of (B, M·columns + N) gradients, with the waveform and the RIS each weighted by its own norm."""
    elements = task.sized.ris_elements
    entries = gradients.shape[1] - elements
    weights = np.repeat([entries if task.model.constant_modulus else 1.0, elements], [2 * entries, 2 * elements])
    return np.sqrt(np.ascontiguousarray(gradients).view(float) ** 2 @ weights)[:, None] + TINY


@inner_kernel
def _solve_dual(grams: np.ndarray, needs: np.ndarray, multipliers: np.ndarray) -> None:
    """Set each μ ≥ 0 for which Σ μ_j·n_j is the shortest move d with n_j·d ≥ need_j, by Hildreth's method."""
    for design in range(len(grams)):
        mu = multipliers[design]
        for _ in range(_SWEEPS):
            for j in range(len(mu)):
                lacking = needs[design, j] - dot(grams[design, j], mu) - _RIDGE * mu[j]
                mu[j] = max(mu[j] + lacking / (1 + _RIDGE), 0.0)


def _multipliers(normals: np.ndarray, needs: np.ndarray) -> np.ndarray:
    multipliers = np.zeros(needs.shape)
    _solve_dual(normals @ normals.swapaxes(1, 2), np.ascontiguousarray(needs), multipliers)
    return multipliers


def _power_limit(task: Task, designs: np.ndarray, log_norms: np.ndarray) -> Linearised:
    """Return the power constraint −log(‖W‖/√P) ≥ 0 of a linear precoder."""
    gradients = -designs[:, None]
    gradients[..., task.waveform_variables // 2 :] = 0
    return Linearised(-log_norms[:, None], gradients)


def find_directions(
    task: Task,
    designs: np.ndarray,
    log_norms: np.ndarray,
    steps_rad: np.ndarray,
    objective: Linearised,
    constraints: Sequence[Linearised],
) -> Directions:
    """Combine a problem's gradients.

    Args:
        task: The environment's.
        designs: (B, M·columns + N), complex: the kernels' flat waveform and reflection.
        log_norms: (B,): log(‖W‖/√P) of a linear precoder.
        steps_rad: (B,): the size of the next step.
        objective: Its worst entry is raised, under the constraint that the others stay above it.
        constraints: The named ones.
    """
    ascent = objective.gradients[:, 0]
    size = _design_norms(task, ascent)
    count = len(task.controlled)
    if objective.values.shape[1] == 1 and not constraints:
        return Directions(_LOG_SINR_SIZE / size * ascent, np.zeros((len(ascent), count)), np.zeros((len(ascent), 0)))
    others = Linearised(objective.values[:, 1:] - objective.values[:, :1], objective.gradients[:, 1:] - ascent[:, None])
    limits = [] if task.model.constant_modulus else [_power_limit(task, designs, log_norms)]
    parts = [others, *constraints, *limits]
    starts = np.cumsum([part.values.shape[1] for part in parts[: 1 + len(constraints)]])
    named = slice(starts[0], starts[-1])
    values = np.concatenate([part.values for part in parts], axis=1)
    gradients = np.concatenate([ascent[:, None], *(part.gradients for part in parts)], axis=1)

    jacobian = _jacobian(task, designs, gradients)
    norms = np.linalg.norm(jacobian, axis=2) + TINY
    normals = jacobian / norms[..., None]
    sensitivities = norms[:, 1:] * np.sqrt(count)
    needs = -values / (sensitivities * steps_rad[:, None])
    needs[:, named] += _MARGIN
    needs = needs.clip(-1e6, 1)  # No action goes farther than one step.

    # The power limit shapes the others' multipliers, but the compiled tables keep it by themselves.
    along_ascent = _ASCENT * (normals[:, 1:] @ normals[:, 0, :, None])[..., 0]
    weights = _multipliers(normals[:, 1:], needs - along_ascent) / _ASCENT * (norms[:, :1] / norms[:, 1:])
    lagrangian = ascent + (weights[:, None, : named.stop] @ gradients[:, 1 : 1 + named.stop])[:, 0]
    gradient = _LOG_SINR_SIZE / np.maximum(size, _design_norms(task, lagrangian)) * lagrangian

    binding = normals[:, 1 + named.start :]
    step = np.sqrt(count) * (_multipliers(binding, needs[:, named.start :])[:, None] @ binding)[:, 0]
    step /= np.abs(step).max(axis=1, keepdims=True, initial=1)
    return Directions(gradient, step, sensitivities[:, starts[:-1]])


def add_power_move(
    task: Task, table: np.ndarray, precoders: np.ndarray, headroom: np.ndarray, step: np.ndarray
) -> None:
    """Add to the leading direction of a (B, rows, P) table the part along the precoder, which changes its power.

    ``precoders`` are the waveform's variables. ``headroom``, what the log norm may rise, and ``step`` are (B,).
    """
    radial = table[:, task.table.names.index("priced_radial"), 0]
    move = (np.minimum(_POWER_STEP * radial, headroom) / step).clip(-_MOST_POWER_MOVE, _MOST_POWER_MOVE)
    row = table[:, task.table.names.index("priced_step"), : precoders.shape[1]]
    np.clip(row + move[:, None] * precoders, -1, 1, out=row)


def amplitude_columns(
    task: Task, table: np.ndarray, amplitudes: np.ndarray, relative: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """Return the N amplitudes' columns for a (B, rows, …) table that ends with the phases', whose states they share.

    ``relative`` is the RIS's gradient times its conjugate coefficients, and ``actions`` the last ones; (B, N) each.
    """
    names = task.table.names
    columns = table[..., -task.amplitudes :].copy()
    if "priced_radial" in names:  # That row also knows what the scenario's QoS needs.
        squashed = columns[:, names.index("priced_radial")]
        radial = squashed / np.maximum(1 - np.abs(squashed), 1e-6)
    else:
        radial = relative.real / (_rms(relative) + TINY)
    # The derivative in the amplitude itself. That in its logarithm vanishes with it, so no element would come back.
    slope = radial * _rms(amplitudes) / amplitudes
    directions = [names.index(name) for name in task.table.directions]
    columns[:, directions] = 0
    columns[:, directions[0]] = slope / (1 + np.abs(slope))
    columns[:, names.index("last_action")] = actions.clip(-1, 1)
    return columns


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=1, keepdims=True))
