"""The tracking reference that acts on old knowledge."""

from collections.abc import Sequence

import numpy as np

from risdfrc.baselines.aim import precoded
from risdfrc.design import Design
from risdfrc.instance import Instance
from risdfrc.optimal.direct.solver import solve_direct


def track_stale(pulses: Sequence[Instance], seed: int, delay: int) -> list[Design]:
    """Return, for each pulse after the first, the surface that ``direct`` made ``delay`` pulses earlier.

    The symbols are new, so the waveform comes from the inner precoder on the current pulse, as it does for an agent.
    """
    surfaces = [solve_direct(pulse, seed).design.reflection for pulse in pulses[: max(len(pulses) - delay, 1)]]
    held = (np.angle(surfaces[max(index - delay, 0)]) for index in range(1, len(pulses)))
    return [precoded(pulse, surface)[0] for pulse, surface in zip(pulses[1:], held, strict=True)]
