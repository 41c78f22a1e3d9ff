"""The solvers for linear precoding."""
