"""The observations, one in each file. A signal model says by these names which it offers."""

from risdfrc.envs.observations.channels import CHANNELS, LINEAR_CHANNELS
from risdfrc.envs.observations.directions import DirectionTable
from risdfrc.envs.observations.features import FEATURES
from risdfrc.envs.observations.linear_features import LINEAR_FEATURES
from risdfrc.envs.observations.motion import MOTION, MOTION_ROWS
from risdfrc.envs.observations.prices import PRICE_ROWS, PRICES
from risdfrc.envs.observations.rate_features import RATE_FEATURES
from risdfrc.envs.step import Observation, Sized
from risdfrc.objective import SUM_RATE, objective_of
from risdfrc.signal_model import signal_model

__all__ = ["CHANNELS", "DIRECTION_TABLES", "FEATURES", "LINEAR_CHANNELS", "LINEAR_FEATURES", "MOTION", "PRICES"]

DIRECTION_TABLES: dict[str, DirectionTable] = {"prices": PRICE_ROWS, "motion": MOTION_ROWS}
"""The rows of the observations that hold update directions and states."""


def observation_for(sized: Sized, name: str) -> Observation:
    """Return the kernels behind a value of the argument ``observation``."""
    if name == "features" and objective_of(sized) is SUM_RATE:
        return RATE_FEATURES
    return globals()[signal_model(sized).observations[name]]
