"""The released home of the rows' names of ``features``."""

from risdfrc.envs.observations.features import FEATURE_NAMES

__all__ = ["FEATURE_NAMES"]
