"""The baselines for linear precoding."""
