"""The observations by name."""

from risdfrc.envs.observations.channels import CHANNELS
from risdfrc.envs.observations.directions import DirectionTable
from risdfrc.envs.observations.features import FEATURES
from risdfrc.envs.observations.motion import MOTION, MOTION_ROWS
from risdfrc.envs.observations.prices import PRICE_ROWS, PRICES
from risdfrc.envs.step import Observation

OBSERVATIONS: dict[str, Observation] = {"features": FEATURES, "channels": CHANNELS, "prices": PRICES, "motion": MOTION}
DIRECTION_TABLES: dict[str, DirectionTable] = {"prices": PRICE_ROWS, "motion": MOTION_ROWS}
"""The rows of the observations that hold directions and states."""
