"""Measuring time and memory side by side."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

DEFAULT_ID = "RISDFRC-v0"

Runner = Callable[[], int]
"""Takes some steps, and returns how many."""


def single_runner(name: str, steps: int, **keywords: Any) -> Runner:
    """Return what takes so many steps of an environment, with its resets."""
    env = gymnasium.make(name, **keywords)
    env.reset(seed=0)
    action = env.action_space.sample()

    def run() -> int:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return run


def vector_runner(count: int, episodes: int, **keywords: Any) -> Runner:
    """Return what plays so many episodes of a vector environment."""
    envs = gymnasium.make_vec(DEFAULT_ID, count, autoreset_mode="SameStep", **keywords)
    envs.reset(seed=0)
    actions = envs.action_space.sample()

    def run() -> int:
        for _ in range(32 * episodes):
            envs.step(actions)
        return 32 * episodes * count

    return run


def seconds_per_step(runners: dict[str, Runner], repeats: int) -> dict[str, float]:
    """Return the median over rounds in which each runs in turn, after one to warm up."""

    def timed(run: Runner) -> float:
        started = time.perf_counter()
        steps = run()
        return (time.perf_counter() - started) / steps

    rounds = [[timed(run) for run in runners.values()] for _ in range(repeats + 1)]
    return dict(zip(runners, np.median(rounds[1:], axis=0).tolist(), strict=True))


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that Python, NumPy and numba hold at once for ``work``."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
