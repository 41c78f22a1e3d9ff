"""The features that all phases of a slot share."""

import numpy as np

from risdfrc.envs.features import (
    SLOT_ANGLE,
    SLOT_BEAM_GAIN,
    SLOT_SLOPE_NEAR,
    SLOT_VIOLATED,
    SLOT_VIOLATION,
    SLOT_WORST,
    TINY,
    FeatureWork,
    rough_angle,
    squash,
)
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, fill, power
from risdfrc.kernels.qos import QOS_TOLERANCE, separation


@inner_kernel
def slot_slope(work: FeatureWork, feature: int, antennas: int, scale: float) -> None:
    samples = work.slots.shape[1]
    for slot in range(samples):
        total = 0.0
        for m in range(antennas):
            total += work.slopes[1, m * samples + slot]
        work.slots[feature, slot] = squash(scale * total)


@inner_kernel
def best_beam_power(problem: Problem, signals: Signals) -> float:
    """Return the most power that a slot can put on the target, under the signals' surface."""
    total = 0.0
    for gain in signals.rows[0]:
        total += np.sqrt(power(gain))
    return total**2 * power(problem.weights[0, 0]) + TINY


@inner_kernel
def slot_state(problem: Problem, signals: Signals, step_rad: float, slots: np.ndarray) -> None:
    """Fill the features that say how each slot serves the users and the target."""
    model, users = problem.model[0], len(signals.reach)
    best_beam = best_beam_power(problem, signals)
    for slot in range(slots.shape[1]):
        pull, worst, violated, violation = 0j, -1.0, 0.0, 0.0
        for user in range(0 if model.qos == NO_QOS else users):
            point, scale = signals.received[model.echoes + user, slot], 1 / signals.reach[user]
            distance = separation(point, model, problem.radii[user], 0.0)[0]
            pull += point * scale
            worst = max(worst, distance * scale)
            violated += distance > QOS_TOLERANCE
            violation += (max(distance, 0.0) * scale) ** 2
        slots[SLOT_ANGLE, slot] = rough_angle(pull.real + 1e-30, -pull.imag)
        slots[SLOT_WORST, slot] = squash(2 * worst / step_rad)
        slots[SLOT_VIOLATED, slot] = violated / users
        slots[SLOT_VIOLATION, slot] = squash(np.sqrt(violation) / step_rad)
        slots[SLOT_BEAM_GAIN, slot] = min(power(signals.received[0, slot]) / best_beam, 1.0)


@inner_kernel
def spread_slots(work: FeatureWork, antennas: int) -> None:
    """Give each waveform phase its slot's features, and each surface phase their mean over the slots."""
    samples = work.slots.shape[1]
    for feature in range(SLOT_SLOPE_NEAR, SLOT_BEAM_GAIN + 1):
        values, total = work.slots[feature], 0.0
        for m in range(antennas):
            row = work.table[feature, m * samples :]
            for slot in range(samples):
                row[slot] = values[slot]
        for slot in range(samples):
            total += values[slot]
        fill(work.table[feature, antennas * samples :], total / samples)
