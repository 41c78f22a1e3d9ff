"""The step and the features for linear precoding."""
