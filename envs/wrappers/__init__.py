"""Gymnasium wrappers that let an agent learn here: a compact view, reward increments, and a learner for each phase."""

from risdfrc.envs.wrappers.compact import Compact, VectorCompact
from risdfrc.envs.wrappers.per_phase import PerPhase, PhaseBatch, VectorPerPhase
from risdfrc.envs.wrappers.rise import RiseReward, VectorRiseReward

__all__ = ["Compact", "PerPhase", "PhaseBatch", "RiseReward", "VectorCompact", "VectorPerPhase", "VectorRiseReward"]
