"""Training under linear precoding."""
