"""The table behind the ``features`` observation: a few numbers for each phase, with one meaning at every size."""

from typing import NamedTuple

import numpy as np

from risdfrc.envs.observations.directions import TINY, DirectionTable, rough_angle, row_numbers, squash
from risdfrc.envs.step import Observation, StepContext
from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, fill, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.kernels.surface import phase_gradients
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE, add_user_gradients, qos_residual, separation

FEATURE_NAMES = (
    "sinr_slope",
    "sinr_slope_fine",
    "sinr_radial",
    "sinr_angle",
    "qos_slope_near",
    "qos_slope_far",
    "qos_slope_ahead",
    "qos_radial",
    "slot_slope_near",
    "slot_slope_far",
    "slot_angle",
    "slot_worst",
    "slot_violated",
    "slot_violation",
    "slot_beam_gain",
    "last_action",
    "phase",
    "is_ris",
    "time",
)
(
    SINR_SLOPE,
    SINR_SLOPE_FINE,
    SINR_RADIAL,
    SINR_ANGLE,
    QOS_SLOPE_NEAR,
    QOS_SLOPE_FAR,
    QOS_SLOPE_AHEAD,
    QOS_RADIAL,
    SLOT_SLOPE_NEAR,
    SLOT_SLOPE_FAR,
    SLOT_ANGLE,
    SLOT_WORST,
    SLOT_VIOLATED,
    SLOT_VIOLATION,
    SLOT_BEAM_GAIN,
    LAST_ACTION,
    PHASE,
    IS_RIS,
    TIME,
) = range(len(FEATURE_NAMES))
ROW = row_numbers(FEATURE_NAMES)
FEATURE_COUNT = len(FEATURE_NAMES)
FEATURE_ROWS = DirectionTable(
    FEATURE_NAMES,
    directions=("sinr_slope", "sinr_angle", "qos_slope_near", "qos_slope_far", "slot_angle", "last_action"),
)
# What these slopes are multiplied by before they are squashed.
SINR_SLOPE_SCALE = 2.0
QOS_SLOPE_SCALE = 3.0


class FeatureWork(NamedTuple):
    """Room to build the features of one instance."""

    table: np.ndarray
    """(features, ML + N)."""
    slopes: np.ndarray
    """(2, ML + N): radial and tangential derivatives."""
    slots: np.ndarray
    """(features, L); only the slot features' rows are used."""
    ahead: np.ndarray
    """(K, L), complex: where the users' symbols would land if the waveform followed the SINR's slope."""


@kernel
def new_feature_work(signals: Signals) -> FeatureWork:
    """Return zeroed room for the signals' sizes."""
    phases = signals.waveform.size + signals.reflection.shape[1]
    slots = np.zeros((FEATURE_COUNT, signals.waveform.shape[1]), np.float32)
    ahead = np.zeros((len(signals.user_rms), signals.waveform.shape[1]), np.complex128)
    return FeatureWork(np.zeros((FEATURE_COUNT, phases), np.float32), np.zeros((2, phases)), slots, ahead)


@inner_kernel
def slot_slope(work: FeatureWork, feature: int, antennas: int, scale: float) -> None:
    samples = work.slots.shape[1]
    for slot in range(samples):
        total = 0.0
        for m in range(antennas):
            total += work.slopes[1, m * samples + slot]
        work.slots[feature, slot] = squash(scale * total)


@inner_kernel
def best_beam_power(problem: ProblemArrays, signals: Signals) -> float:
    """Return the most power that a slot can put on the target, under the signals' surface."""
    total = 0.0
    for gain in signals.rows[0]:
        total += np.sqrt(power(gain))
    return total**2 * power(problem.weights[0, 0]) + TINY


@inner_kernel
def slot_state(problem: ProblemArrays, signals: Signals, step_rad: float, slots: np.ndarray) -> None:
    """Fill the features that say how each slot serves the users and the target."""
    model, users = problem.model[0], len(signals.user_rms)
    best_beam = best_beam_power(problem, signals)
    for slot in range(slots.shape[1]):
        pull, worst, violated, violation = 0j, -1.0, 0.0, 0.0
        for user in range(0 if model.qos == NO_QOS else users):
            point, scale = signals.received[model.echoes + user, slot], 1 / signals.user_rms[user]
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


# Safety margins, as shares of a user's reach; the near one is per radian of the step, so it shrinks with it.
_NEAR_MARGIN = 0.3
_FAR_MARGIN = 0.25


@inner_kernel
def _squash_into(row: np.ndarray, values: np.ndarray, scale: float) -> None:
    for i in range(len(row)):
        row[i] = squash(scale * values[i])


@inner_kernel
def _sinr_features(work: FeatureWork, first: int, last: int, step_rad: float) -> float:
    """Fill the SINR features of one group of phases; return the gradient's size, which they are relative to."""
    radial, tangential = work.slopes[0, first:last], work.slopes[1, first:last]
    total = 0.0
    for i in range(len(radial)):
        total += radial[i] ** 2 + tangential[i] ** 2
    size = np.sqrt(total / max(len(radial), 1)) + 1e-30
    _squash_into(work.table[SINR_SLOPE, first:last], tangential, SINR_SLOPE_SCALE / size)
    _squash_into(work.table[SINR_SLOPE_FINE, first:last], tangential, 1 / (size * step_rad))
    _squash_into(work.table[SINR_RADIAL, first:last], radial, 1 / size)
    angles = work.table[SINR_ANGLE, first:last]
    for i in range(len(radial)):
        angles[i] = rough_angle(radial[i], tangential[i])
    return size


@inner_kernel
def _qos_slopes(
    problem: ProblemArrays, signals: Signals, phases: np.ndarray, symbols: np.ndarray, margin: float, work: FeatureWork
) -> None:
    """Set the slopes to the descent direction of ½ Σ (distance to the set drawn in by the margin / reach)²."""
    model = problem.model[0]
    clear_gradients(signals)
    if model.qos != NO_QOS:
        for user in range(len(signals.user_rms)):
            user_rms, radius = signals.user_rms[user], problem.radii[user]
            points, gradient = symbols[user], signals.received_gradient[model.echoes + user]
            scale = -1 / user_rms**2
            for slot in range(len(points)):
                gradient[slot] = scale * qos_residual(points[slot], model, radius, margin * user_rms)
        add_user_gradients(problem, signals, True)
    phase_gradients(problem, signals, phases, work.slopes)


@inner_kernel
def _look_ahead(problem: ProblemArrays, signals: Signals, scale: float, work: FeatureWork) -> None:
    """Set ``work.ahead``, to first order, for turns of the waveform's phases by ``scale`` times the current slopes."""
    antennas, samples = signals.waveform.shape
    fill(work.ahead, 0.0)
    for user in range(len(work.ahead)):
        link, ahead = problem.model[0].echoes + user, work.ahead[user]
        for m in range(antennas):
            gain, sent, turns = 1j * scale * signals.rows[link, m], signals.waveform[m], work.slopes[1, m * samples :]
            for slot in range(samples):
                ahead[slot] += gain * sent[slot] * turns[slot]
        for slot in range(samples):
            ahead[slot] = signals.received[link, slot] + problem.weights[link, slot] * ahead[slot]


@inner_kernel
def _qos_feature(work: FeatureWork, feature: int, part: int, first: int, scale: float, surface_scale: float) -> None:
    _squash_into(work.table[feature, :first], work.slopes[part, :first], scale)
    _squash_into(work.table[feature, first:], work.slopes[part, first:], scale * surface_scale)


@inner_kernel
def build_features(
    problem: ProblemArrays, signals: Signals, sinr: float, phases: np.ndarray, step_rad: float, work: FeatureWork
) -> None:
    """Fill every row of ``work.table`` but the last action and the time, after ``radar_sinr``."""
    first, antennas = signals.waveform.size, len(signals.waveform)
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, 1 / sinr, True)
    phase_gradients(problem, signals, phases, work.slopes)
    # The surface's QoS slopes are scaled like its SINR slopes, so one trade-off between the two suits both groups.
    waveform_size = _sinr_features(work, 0, first, step_rad)
    surface_scale = waveform_size / _sinr_features(work, first, len(phases), step_rad)
    symbols = signals.received[problem.model[0].echoes :]

    _look_ahead(problem, signals, 1 / waveform_size, work)
    _qos_slopes(problem, signals, phases, work.ahead, 0.0, work)
    _qos_feature(work, QOS_SLOPE_AHEAD, 1, first, QOS_SLOPE_SCALE, surface_scale)

    _qos_slopes(problem, signals, phases, symbols, _NEAR_MARGIN * step_rad, work)
    _qos_feature(work, QOS_SLOPE_NEAR, 1, first, 2 / step_rad, surface_scale)
    slot_slope(work, SLOT_SLOPE_NEAR, antennas, 1 / step_rad)

    _qos_slopes(problem, signals, phases, symbols, _FAR_MARGIN, work)
    _qos_feature(work, QOS_SLOPE_FAR, 1, first, QOS_SLOPE_SCALE, surface_scale)
    _qos_feature(work, QOS_RADIAL, 0, first, QOS_SLOPE_SCALE, surface_scale)
    slot_slope(work, SLOT_SLOPE_FAR, antennas, 1.0)

    slot_state(problem, signals, step_rad, work.slots)
    spread_slots(work, antennas)
    for i in range(len(phases)):
        work.table[PHASE, i] = phases[i] / np.pi
    fill(work.table[IS_RIS, first:], 1.0)


@inner_kernel
def write_features(
    problem: ProblemArrays, signals: Signals, context: StepContext, work: FeatureWork, out: np.ndarray
) -> None:
    """Write the table's columns of the controlled phases, row after row."""
    build_features(problem, signals, context.sinr, context.variables, context.step_rad, work)
    action, first, count = context.action, context.first_controlled, len(context.action)
    fill(work.table[TIME], context.time)
    last_action = work.table[LAST_ACTION, first:]
    for i in range(count):
        last_action[i] = min(max(action[i], -1.0), 1.0)
    for feature in range(FEATURE_COUNT):
        source, target = work.table[feature, first:], out[feature * count :]
        for i in range(count):
            target[i] = source[i]


FEATURES = Observation(lambda _, actions: FEATURE_COUNT * actions, new_feature_work, write_features, table=FEATURE_ROWS)
