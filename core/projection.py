"""A ``Problem``'s designs as real decision variables, and the projection on its constraints that repairs them."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from risdfrc.design import Design
from risdfrc.instance import Instance
from risdfrc.model import Channels, Model, hardware_reflection
from risdfrc.signal_model import signal_model

if TYPE_CHECKING:
    from risdfrc.problem import Problem

MAX_MOVE = 0.5
"""No step is longer, since a linearisation says little beyond it."""
# Stands for an amplitude of zero, as a share of its limit.
_LEAST_GAIN = 1e-9
# Short enough to see a function's slope, and long enough to see its curvature where the slope is zero.
_PROBE_MOVE = 0.1
# They give a sensitivity to about 30%.
_PROBES = 6
# Gauss-Newton steps. Most projections take under ten.
_MAX_STEPS = 40
_STEP_LENGTHS = 0.4 ** np.arange(8)
# Each linearised constraint is one design of a batch, so only the nearest ones are taken.
_MAX_LINEARISED = 256
# Aiming this far inside the constraints ends the approach in finitely many steps.
_AIM = 1e-9
# A linearised constraint may be missed, at this many times the cost of a move as large.
_SLACK_COST = 1e3
# Far inside the tolerance of every QoS metric.
_QOS_TOLERANCE = 1e-6


class Variables:
    """Maps rows of real variables to designs that the transmitter and the RIS can make, with continuous phases.

    A row holds the waveform's phases, or the real and imaginary parts of the precoder's direction; then the RIS's
    phases; then the logarithms of the gains, which must not be positive: ‖W‖/√P, and |φ_n| over its limit. Each kind is
    scaled so that a move of length one changes the design wholly.

    Args:
        problem: The objective and the constraints.
        instance: The channels and parameters.
        columns: The waveform's.
    """

    def __init__(self, problem: "Problem", instance: Instance, columns: int) -> None:
        self.problem = problem
        self.instance = instance
        self._channels = Channels.of([instance])
        self._columns = columns
        self._linear = not signal_model(instance).constant_modulus
        entries = instance.antennas * columns * signal_model(instance).variables_per_entry
        elements = instance.ris_elements
        amplitudes = 0 if problem.max_amplitude is None else elements
        self._sizes = [entries, elements, int(self._linear), amplitudes]
        self.waveform = slice(0, entries)
        self.phases = slice(entries, entries + elements)
        self.gains = slice(entries + elements, sum(self._sizes))
        self.units = np.sqrt([1 if self._linear else entries, elements, 1, elements]).repeat(self._sizes)
        """What one of each variable is, such as so many radians."""
        self.qos_margins = self.model(torch.ones(1, len(self.units), dtype=torch.float64)).qos_margins.shape[1]
        """How many of the ``margins`` are the QoS's."""

    def of(self, design: Design) -> np.ndarray:
        """Return a design's row. A precoder gets empty streams for those that it lacks."""
        waveform = np.zeros((self.instance.antennas, self._columns), complex)
        waveform[:, : design.waveform.shape[1]] = design.waveform
        gains = []
        entries = np.angle(waveform).ravel()
        if self._linear:
            norm = np.linalg.norm(waveform)
            entries = waveform.view(float).ravel() if norm else np.ones(self._sizes[0])
            gains.append(norm / math.sqrt(self._channels.power_w))
        if self.problem.max_amplitude is not None:
            gains.extend(np.abs(design.reflection) / self.problem.max_amplitude)
        row = np.concatenate([entries, np.angle(design.reflection), np.log(np.maximum(gains, _LEAST_GAIN))])
        return self.within_limits(row / self.units)

    def within_limits(self, rows: np.ndarray) -> np.ndarray:
        """Return rows with no gain above its limit, and with the precoder's direction at length one."""
        rows = rows.copy()
        rows[..., self.gains] = np.minimum(rows[..., self.gains], 0)
        if self._linear:
            rows[..., self.waveform] /= np.linalg.norm(rows[..., self.waveform], axis=-1, keepdims=True)
        return rows

    def model(self, rows: Tensor) -> Model:
        """Return the designs of B rows."""
        entries, phases, power_gain, amplitudes = (rows * torch.from_numpy(self.units)).split(self._sizes, 1)
        shape = (len(rows), self.instance.antennas, self._columns)
        if self._linear:
            norm = math.sqrt(self._channels.power_w) * _gain(power_gain)
            entries = entries * (norm / torch.linalg.vector_norm(entries, dim=1, keepdim=True))
            waveform = torch.view_as_complex(entries.reshape(*shape, 2))
        else:
            waveform = (self.instance.amplitude * torch.complex(entries.cos(), entries.sin())).reshape(shape)
        reflection = hardware_reflection(self.instance, phases, rounded=False)
        if self.problem.max_amplitude is not None:
            reflection = reflection * (self.problem.max_amplitude * _gain(amplitudes))
        return Model(self._channels, waveform, reflection)

    def design(self, row: np.ndarray) -> Design:
        """Return one row's design."""
        s = self.model(torch.from_numpy(row[None]))
        return Design(s.waveform[0].numpy(), s.reflection[0].numpy())

    def margins(self, s: Model, rows: Tensor) -> Tensor:
        """Return all constraints, (B, C), at least zero where met: the QoS, the problem's own, the gains' limits."""
        return torch.cat([s.qos_margins, *self.problem.margins(s, finite=False).values(), -rows[:, self.gains]], 1)

    def probes(self, rows: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
        """Return copies of the rows whose ``free`` variables have moved a little, in random but fixed directions."""
        moves = np.random.default_rng(0).normal(size=(_PROBES, *[1] * (rows.ndim - 1), rows.shape[-1])) * free
        return list(rows + moves * (_PROBE_MOVE / np.linalg.norm(moves, axis=-1, keepdims=True)))


def _gain(logarithms: Tensor) -> Tensor:
    # A search may pass the limit, but not so far that an objective in linear units outgrows the penalty.
    return logarithms.clamp(max=0.5).exp()


def sensitivity(values: np.ndarray, probed: list[np.ndarray], free: np.ndarray) -> np.ndarray:
    """Estimate the norm of each value's gradient from its values at ``Variables.probes``; one where nothing changes."""
    changes = np.nan_to_num(np.array(probed) - values, nan=0, posinf=0, neginf=0)
    estimate = np.sqrt((changes**2).mean(axis=0) * free.sum(axis=-1, keepdims=True)) / _PROBE_MOVE
    return np.where(estimate > 0, estimate, 1.0)


def project(variables: Variables, row: np.ndarray, move_phases: bool = False) -> tuple[np.ndarray, bool]:
    """Move a row into all constraints by the shortest Gauss-Newton steps. The objective is never computed.

    Args:
        variables: What the row means.
        row: The start.
        move_phases: Whether the RIS's phases move too, beside the waveform and any variable amplitudes.

    Returns:
        The last row, and whether it meets the constraints.
    """
    free = np.ones(len(row), bool)
    free[variables.phases] = move_phases
    margins = _margins_at(variables, row[None])[0]
    tolerances = np.full(len(margins), variables.problem.tolerance / 2)
    tolerances[: variables.qos_margins] = _QOS_TOLERANCE
    nearest = np.arange(len(margins))
    for _ in range(_MAX_STEPS):
        if (margins >= -tolerances).all():
            break
        if len(margins) > _MAX_LINEARISED:
            probed = _margins_at(variables, np.array(variables.probes(row, free)))
            nearest = np.argsort(margins / sensitivity(margins, list(probed), free))[:_MAX_LINEARISED]
        jacobian = _jacobian(variables, row, nearest) * free
        norms = np.linalg.norm(jacobian, axis=1)
        if not (np.isfinite(norms).all() and np.isfinite(margins).all()):
            break
        # A constraint that the free variables cannot change has no say in the step.
        norms[norms == 0] = np.inf
        distances = margins[nearest] / norms
        move = _shortest_move(jacobian / norms[:, None], _AIM - distances)
        move *= MAX_MOVE / max(float(np.linalg.norm(move)), MAX_MOVE)
        trials = variables.within_limits(row + _STEP_LENGTHS[:, None] * move)
        trial_margins = _margins_at(variables, trials)
        violations = np.linalg.norm(np.minimum(trial_margins[:, nearest] / norms, 0), axis=1)
        better = np.flatnonzero(violations < np.linalg.norm(np.minimum(distances, 0)))
        if not len(better):
            break
        row = trials[better[0]]
        margins = trial_margins[better[0]]
    return row, bool((margins >= -tolerances).all())


def _margins_at(variables: Variables, rows: np.ndarray) -> np.ndarray:
    points = torch.from_numpy(rows)
    with torch.no_grad():
        return variables.margins(variables.model(points), points).numpy()


def _jacobian(variables: Variables, row: np.ndarray, constraints: np.ndarray) -> np.ndarray:
    """Return the gradients of some constraints, in one backward pass over a copy of the row for each."""
    copies = torch.tensor(np.tile(row, (len(constraints), 1)), requires_grad=True)
    with torch.enable_grad():
        own = variables.margins(variables.model(copies), copies).gather(1, torch.from_numpy(constraints[:, None]))
        return torch.autograd.grad(own.sum(), copies)[0].numpy()


def _shortest_move(normals: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Return the shortest d with normals·d ≥ needed, or near it, by Lawson and Hanson's least-distance programming."""
    count, size = normals.shape
    largest = np.abs(needed[needed > 0]).max(initial=_AIM)
    system = np.vstack([normals.T, np.eye(count) / _SLACK_COST, np.maximum(needed / largest, -1e6)])
    target = np.zeros(len(system))
    target[-1] = 1
    residual = system @ nnls(system, target, maxiter=30 * count)[0] - target
    return -largest * residual[:size] / residual[-1]
