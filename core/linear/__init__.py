"""The users and the repair under linear precoding."""
