"""What each learner of the gains policy is credited with at the end of an episode."""

import numpy as np

from risdfrc.agents.shaping import DB_PER_BEAM_GAIN, unsquashed
from risdfrc.envs.observations import price_table
from risdfrc.envs.observations.price_states import VIOLATION_SCALE

# What a slot that ends violated costs in dB: at most, for being stuck, and for each share of the reach that it is off.
_STUCK_DB, _DISTANCE_DB = 4.0, 3.0
# A surface that leaves even one slot stuck may have left it no solution at all.
_WORST_SLOT_DB = 4.0


def group_worths(states: np.ndarray, sinr_db: np.ndarray, is_surface: np.ndarray) -> np.ndarray:
    """Return what each slot and the surface is credited with at an episode's end, from the states of ``prices``.

    States come as (environments, states, groups). All share the SINR; a slot also has its lead in power on the target
    and its own violation, and the surface has the mean violation and the worst.
    """
    stuck = states[:, price_table.VIOLATION]
    costs = _STUCK_DB * stuck + _DISTANCE_DB * VIOLATION_SCALE * unsquashed(stuck)
    costs[:, is_surface] += _WORST_SLOT_DB * stuck.max(axis=1, keepdims=True) ** 2
    lead = states[:, price_table.BEAM_GAIN] - states[:, price_table.MEAN_BEAM_GAIN]
    return sinr_db[:, None] + DB_PER_BEAM_GAIN * lead - costs
