"""The released home of the rows' names of ``features`` under linear precoding."""

from risdfrc.envs.observations.linear_features import FEATURE_NAMES

__all__ = ["FEATURE_NAMES"]
