"""Heuristic methods that an agent should beat."""
