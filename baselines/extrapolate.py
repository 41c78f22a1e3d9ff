"""The tracking reference that solves a forecast of the next pulse."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from risdfrc.baselines.aim import precoded
from risdfrc.design import Design
from risdfrc.instance import Instance
from risdfrc.optimal.direct.solver import solve_direct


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
