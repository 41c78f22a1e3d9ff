"""The baseline that only aims at the target: what a scenario gives away for free."""

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.instance import Instance
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.problem import new_signals
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import set_surface
from risdfrc.optimal.precoder import precode
from risdfrc.optimal.round_trip import round_trip_start


def precoded(instance: Instance, surface_rad: np.ndarray) -> tuple[Design, float]:
    """Return the design that the inner precoder makes for a surface's N phases, and its SINR in dB."""
    problem = pack(instance)
    signals = new_signals(problem)
    set_surface(problem, signals, surface_rad)
    update_links(problem, signals)
    precode(problem, signals)
    transmit(problem, signals)
    return unpack_design(instance, signals), decibels(radar_sinr(signals))


def solve_aim(instance: Instance, seed: int = 0) -> Answer:
    """Take the surface with the best round trip to the target, and the inner precoder's waveform for it.

    Both ignore the clutter. The surface also ignores the users, and is simply rounded to the hardware's levels.
    """
    design, sinr_db = precoded(instance, round_trip_start(pack(instance), seed))
    return Answer(design, 1, "aimed", (sinr_db,))
