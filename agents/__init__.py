"""Stable-Baselines3 training, run folders and shipped weights."""
