"""Splitting a compiled call over threads. numba's own pools do not survive a fork, and this one does."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

# Below this many environments a thread costs more to wake than it saves.
_LEAST_PER_THREAD = 16


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process_id: int, workers: int) -> ThreadPoolExecutor:
    """Return a pool of this process: a forked child inherits its parent's pool, but not the threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="risdfrc")


def run_split(work: Callable[[np.ndarray], None], items: np.ndarray, threads: int) -> None:
    """Call ``work`` on shares of the items, on up to ``threads`` threads including this one."""
    count = min(threads, len(items) // _LEAST_PER_THREAD)
    if count <= 1:
        work(items)
        return
    shares = [items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count)]
    others = [_pool(os.getpid(), threads - 1).submit(work, share) for share in shares[1:]]
    work(shares[0])
    for other in others:
        other.result()
