"""What the learners of the gains policy are paid for at the end of an episode."""

import numpy as np

from risdfrc.agents.shaping import unsquashed
from risdfrc.envs.observations import price_table

# Fitted to the SINR that mending costs on training draws: a slot's distance to its sets counts as its prices are high.
# Any more, and the policy gives up SINR to remove misses that cost nothing.
_PRICED_DISTANCE_DB = 0.11
# A slot that stays far off at high prices may have no solution on this surface, if there are nearly as many users as
# antennas. The last term keeps any slot from giving up.
_STUCK_SLOT_DB, _CROWDING_POWER, _WORST_SLOT_DB = 0.8, 10, 0.005


def design_worth(states: np.ndarray, sinr_db: np.ndarray) -> np.ndarray:
    """Return each environment's SINR, less what its misses of the QoS are likely to cost.

    The states are those of ``prices``, as (environments, states, groups).
    """
    distances, prices = unsquashed(states[:, price_table.VIOLATION]), states[:, price_table.PRICE]
    crowding = states[:, price_table.CROWDING, 0] ** _CROWDING_POWER
    mending = _PRICED_DISTANCE_DB * (distances * prices**2).mean(axis=1)
    stuck = _STUCK_SLOT_DB * crowding * (distances * unsquashed(prices)).max(axis=1)
    return sinr_db - mending - stuck - _WORST_SLOT_DB * distances.max(axis=1)
