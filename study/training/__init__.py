"""Training beside the references."""
