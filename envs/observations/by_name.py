"""The observations by name."""

from risdfrc.envs.observations.contract import Observation
from risdfrc.envs.observations.motion import MOTION, MOTION_ROWS
from risdfrc.envs.observations.phase_features import FEATURES
from risdfrc.envs.observations.price_table import PRICE_ROWS
from risdfrc.envs.observations.prices import PRICES
from risdfrc.envs.observations.raw_channels import CHANNELS
from risdfrc.envs.observations.steering import Steering

OBSERVATIONS: dict[str, Observation] = {"features": FEATURES, "channels": CHANNELS, "prices": PRICES, "motion": MOTION}
STEERING: dict[str, Steering] = {"prices": PRICE_ROWS, "motion": MOTION_ROWS}
"""The rows of the observations that hold directions and states."""
