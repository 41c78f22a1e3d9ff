"""Figures and sweeps."""
