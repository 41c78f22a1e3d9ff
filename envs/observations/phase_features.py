"""Filling the feature table from the gradients of the SINR and of the QoS."""

import numpy as np

from risdfrc.envs.features import (
    FEATURE_COUNT,
    IS_RIS,
    LAST_ACTION,
    PHASE,
    QOS_RADIAL,
    QOS_SLOPE_AHEAD,
    QOS_SLOPE_FAR,
    QOS_SLOPE_NEAR,
    QOS_SLOPE_SCALE,
    SINR_ANGLE,
    SINR_RADIAL,
    SINR_SLOPE,
    SINR_SLOPE_FINE,
    SINR_SLOPE_SCALE,
    SLOT_SLOPE_FAR,
    SLOT_SLOPE_NEAR,
    TIME,
    FeatureWork,
    new_feature_work,
    rough_angle,
    squash,
)
from risdfrc.envs.observations.contract import Moment, Observation
from risdfrc.envs.observations.slot_features import slot_slope, slot_state, spread_slots
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.problem import NO_QOS, Problem, Signals, fill
from risdfrc.kernels.qos import add_user_gradients, excess
from risdfrc.kernels.radar import add_sinr_gradient
from risdfrc.kernels.surface import phase_gradients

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
    problem: Problem, signals: Signals, phases: np.ndarray, symbols: np.ndarray, margin: float, work: FeatureWork
) -> None:
    """Set the slopes to the descent direction of ½ Σ (distance to the set drawn in by the margin / reach)²."""
    model = problem.model[0]
    clear_gradients(signals)
    if model.qos != NO_QOS:
        for user in range(len(signals.reach)):
            reach, radius = signals.reach[user], problem.radii[user]
            points, gradient = symbols[user], signals.received_gradient[model.echoes + user]
            scale = -1 / reach**2
            for slot in range(len(points)):
                gradient[slot] = scale * excess(points[slot], model, radius, margin * reach)
        add_user_gradients(problem, signals, True)
    phase_gradients(problem, signals, phases, work.slopes)


@inner_kernel
def _look_ahead(problem: Problem, signals: Signals, scale: float, work: FeatureWork) -> None:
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
    problem: Problem, signals: Signals, sinr: float, phases: np.ndarray, step_rad: float, work: FeatureWork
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
def write_features(problem: Problem, signals: Signals, moment: Moment, work: FeatureWork, out: np.ndarray) -> None:
    """Write the table's columns of the controlled phases, row after row."""
    build_features(problem, signals, moment.sinr, moment.phases, moment.step_rad, work)
    action, first, count = moment.action, moment.first_phase, len(moment.action)
    fill(work.table[TIME], moment.time)
    last_action = work.table[LAST_ACTION, first:]
    for i in range(count):
        last_action[i] = min(max(action[i], -1.0), 1.0)
    for feature in range(FEATURE_COUNT):
        source, target = work.table[feature, first:], out[feature * count :]
        for i in range(count):
            target[i] = source[i]


FEATURES = Observation(lambda _, actions: FEATURE_COUNT * actions, new_feature_work, write_features)
