"""The tracking reference that acts on old knowledge."""

from collections.abc import Sequence

import numpy as np

from risdfrc.design import Design
from risdfrc.instance import Instance
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack_design, unpack_design
from risdfrc.optimal.direct.solver import solve_direct
from risdfrc.optimal.precoder import precode


def track_stale(pulses: Sequence[Instance], seed: int, delay: int) -> list[Design]:
    """Return, for each pulse after the first, the surface that ``direct`` made ``delay`` pulses earlier.

    The symbols are new, so the waveform comes from the inner precoder on the current pulse, as it does for an agent.
    """
    surfaces = [solve_direct(pulse, seed).design.reflection for pulse in pulses[: max(len(pulses) - delay, 1)]]
    designs = []
    for index, pulse in enumerate(pulses[1:], start=1):
        held = Design(np.ones((pulse.antennas, pulse.samples)), surfaces[max(index - delay, 0)])
        problem, signals = pack_design(pulse, held)
        update_links(problem, signals)
        precode(problem, signals)
        designs.append(unpack_design(pulse, signals))
    return designs
