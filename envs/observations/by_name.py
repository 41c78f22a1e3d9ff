"""The observations by name."""

from risdfrc.envs.observations.contract import Observation
from risdfrc.envs.observations.phase_features import FEATURES
from risdfrc.envs.observations.raw_channels import CHANNELS

OBSERVATIONS: dict[str, Observation] = {"features": FEATURES, "channels": CHANNELS}
