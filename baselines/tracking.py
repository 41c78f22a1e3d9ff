"""The methods that follow a moving target without learning."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from risdfrc.baselines.naive import precoded
from risdfrc.design import Design
from risdfrc.envs.observations.directions import mix_directions
from risdfrc.envs.observations.motion import MOTION_ROWS
from risdfrc.envs.rollout import track
from risdfrc.envs.task import TRACKING
from risdfrc.instance import Instance
from risdfrc.optimal.direct.solver import solve_direct

FOLLOW_INTERFACE = replace(TRACKING, observation="motion")
FOLLOW_WEIGHTS = [1.11, -0.02, 0.07, -0.42, 0.13, -0.05, 0.07]
"""One for each direction of ``motion``. ``tools/tune_rules.py`` finds them on training draws."""


def track_stale(pulses: Sequence[Instance], seed: int, delay: int) -> list[Design]:
    """Return, for each pulse after the first, the RIS that ``direct`` made ``delay`` pulses earlier.

    The symbols are new, so the waveform comes from the inner precoder on the current pulse, as it does for an agent.
    """
    surfaces = [solve_direct(pulse, seed).design.reflection for pulse in pulses[: max(len(pulses) - delay, 1)]]
    held = (np.angle(surfaces[max(index - delay, 0)]) for index in range(1, len(pulses)))
    return [precoded(pulse, surface)[0] for pulse, surface in zip(pulses[1:], held, strict=True)]


def forecast(before: Instance, now: Instance) -> Instance:
    """Return the pulse ``now`` with each entry of the target's channels rotated once more as it did from ``before``."""

    def extrapolated(name: str) -> np.ndarray:
        row = getattr(now, name)
        return row * np.exp(1j * np.angle(row * getattr(before, name).conj()))

    return replace(now, target_direct=extrapolated("target_direct"), target_ris=extrapolated("target_ris"))


def track_extrapolate(pulses: Sequence[Instance], seed: int) -> list[Design]:
    """Return, for each pulse after the first, the RIS that ``direct`` made for its forecast from earlier pulses.

    The waveform comes from the inner precoder on the pulse itself, as it does for an agent.
    """
    designs = []
    for index, pulse in enumerate(pulses[1:]):
        expected = forecast(pulses[max(index - 1, 0)], pulses[index])
        designs.append(precoded(pulse, np.angle(solve_direct(expected, seed).design.reflection))[0])
    return designs


def follow_rule(weights: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return the action of (directions,) weights, for one ``motion`` observation or a batch."""
    return mix_directions(weights, MOTION_ROWS.select(observation, MOTION_ROWS.directions)).clip(-1, 1)


def follow_weights(_instance: Instance, states: np.ndarray) -> np.ndarray:
    """Return the rule's weights, which never change, for each row of states: the labels for behaviour cloning."""
    return np.tile(FOLLOW_WEIGHTS, (len(states), 1))


def track_follow(pulses: Sequence[Instance], seed: int) -> list[Design]:
    """Return, for each pulse after the first, the design that fixed weights on the directions of ``motion`` reach."""
    return track(partial(follow_rule, np.array(FOLLOW_WEIGHTS, np.float32)), pulses, FOLLOW_INTERFACE, seed)
