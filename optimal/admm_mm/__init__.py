"""The paper's ADMM-MM solver."""
