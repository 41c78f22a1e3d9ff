"""The methods that follow a moving target without learning."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from risdfrc.baselines.gradient_rule import FOLLOW_GAINS
from risdfrc.baselines.naive import precoded
from risdfrc.design import Design
from risdfrc.envs.observations.motion import MOTION_ROWS
from risdfrc.envs.rollout import track
from risdfrc.envs.task import TRACKING
from risdfrc.instance import Instance
from risdfrc.optimal.direct.symbol_level import solve_direct


def track_stale(pulses: Sequence[Instance], seed: int, delay: int) -> list[Design]:
    """Return, for each pulse after the first, the surface that ``direct`` made ``delay`` pulses earlier.

    The symbols are new, so the waveform comes from the inner precoder on the current pulse, as it does for an agent.
    """
    surfaces = [solve_direct(pulse, seed).design.reflection for pulse in pulses[: max(len(pulses) - delay, 1)]]
    held = (np.angle(surfaces[max(index - delay, 0)]) for index in range(1, len(pulses)))
    return [precoded(pulse, surface)[0] for pulse, surface in zip(pulses[1:], held, strict=True)]


def forecast(before: Instance, now: Instance) -> Instance:
    """Return the pulse ``now`` with each entry of the target's channels turned once more as it did from ``before``."""

    def carried_on(name: str) -> np.ndarray:
        row = getattr(now, name)
        return row * np.exp(1j * np.angle(row * getattr(before, name).conj()))

    return replace(now, target_direct=carried_on("target_direct"), target_ris=carried_on("target_ris"))


def track_extrapolate(pulses: Sequence[Instance], seed: int) -> list[Design]:
    """Return, for each pulse after the first, the surface that ``direct`` made for its forecast from earlier pulses.

    The waveform comes from the inner precoder on the pulse itself, as it does for an agent.
    """
    designs = []
    for index, pulse in enumerate(pulses[1:]):
        expected = forecast(pulses[max(index - 1, 0)], pulses[index])
        designs.append(precoded(pulse, np.angle(solve_direct(expected, seed).design.reflection))[0])
    return designs


INTERFACE = replace(TRACKING, observation="motion")


def follow_rule(gains: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return the sum of the directions times their gains, for one observation or a batch."""
    table = observation.reshape(*observation.shape[:-1], MOTION_ROWS.rows, -1)
    return (gains @ table[..., : len(gains), :]).clip(-1, 1)


def follow_weights(_instance: Instance, states: np.ndarray) -> np.ndarray:
    """Return the rule's gains for each row of states: always the same."""
    return np.tile(FOLLOW_GAINS, (len(states), 1))


def track_follow(pulses: Sequence[Instance], seed: int) -> list[Design]:
    """Play the rule with its tuned gains."""
    interface = replace(INTERFACE, episode_steps=len(pulses) - 1)
    return track(partial(follow_rule, np.array(FOLLOW_GAINS, np.float32)), pulses, interface, seed)
