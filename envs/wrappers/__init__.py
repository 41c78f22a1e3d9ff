"""Gymnasium wrappers for two ideas that let an agent learn here: reward increments, and a learner for each phase."""

from risdfrc.envs.wrappers.per_phase import PerPhase, PhaseBatch, VectorPerPhase
from risdfrc.envs.wrappers.rise import RiseReward, VectorRiseReward

__all__ = ["PerPhase", "PhaseBatch", "RiseReward", "VectorPerPhase", "VectorRiseReward"]
