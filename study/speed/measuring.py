"""Measuring time and memory side by side."""

import time
import tracemalloc
from collections.abc import Callable, Mapping

import numpy as np

from risdfrc.instance import Instance
from risdfrc.scenario import Scenario
from risdfrc.streams import held_out_seed

Runner = Callable[[], int]
"""Does some work, and returns how many steps, solves or passes that was."""


def benchmark_instances(scenario: Scenario, count: int) -> list[Instance]:
    """Return the first draws of the benchmark's own random stream."""
    return [scenario.draw(held_out_seed("benchmark", draw)) for draw in range(count)]


def timed(run: Runner, clock: Callable[[], float] = time.perf_counter) -> float:
    """Return the seconds for each step of one run."""
    started = clock()
    steps = run()
    return (clock() - started) / steps


def seconds_per_step(
    runners: Mapping[str, Runner], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, float]:
    """Return each runner's median over rounds in which they take turns, after a round to warm up."""
    rounds = [[timed(run, clock) for run in runners.values()] for _ in range(repeats + 1)]
    return dict(zip(runners, np.median(rounds[1:], axis=0).tolist(), strict=True))


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that Python, NumPy and numba hold at once for ``work``."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
