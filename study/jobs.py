"""Independent, cached jobs, on the local cores or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from risdfrc.envs.threads import available_cores
from risdfrc.errors import InputError, checked_int
from risdfrc.files.storage import PathLike
from risdfrc.study.cache import Cache
from risdfrc.study.terminal import progress_bar

Outcome = dict[str, Any]
Finished = Iterator[tuple[int, Outcome]]

# Fewer jobs than this are done before a pool of workers has started.
_FEW_JOBS = 24
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky would take the memory that compiling needs for a leak, and restart the worker with a warning.
_WORKER_ENV = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "8e9"}


@dataclass(frozen=True)
class Job:
    """A call that returns plain data."""

    key: str | None
    """Names everything that the outcome depends on. Without one, the job runs in this process and is not cached."""
    work: Callable[[], Outcome]


@dataclass(frozen=True)
class Compute:
    """Where jobs run and are kept."""

    workers: int | None = None
    """Local processes; all cores by default."""
    scheduler: str | None = None
    """The address of a running Dask scheduler, to use in place of the local cores."""
    cache: PathLike | None = None
    """The folder of finished jobs."""
    progress: bool = False


def _here(jobs: dict[int, Job]) -> Finished:
    with threadpool_limits(1):
        for index, job in jobs.items():
            yield index, job.work()


def _follow_parent(parent: int) -> None:
    """End this worker when the run that started it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cores(jobs: dict[int, Job], workers: int) -> Finished:
    # Unlike multiprocessing's, loky's workers do not run the user's script again, so it needs no __main__ guard.
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(workers, env=_WORKER_ENV, initializer=_follow_parent, initargs=(os.getpid(),))
    try:
        futures = {pool.submit(job.work): index for index, job in jobs.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise ChildProcessError("a worker died, perhaps out of memory; finished jobs are kept, so run again") from None
    finally:
        pool.shutdown(kill_workers=True)


def _on_cluster(jobs: dict[int, Job], address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install risdfrc with its extra [cluster]") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = {client.submit(job.work, pure=False): index for index, job in jobs.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()


def run_jobs(jobs: Sequence[Job], compute: Compute, label: str, reuse: bool = True) -> list[Outcome]:
    """Return every job's outcome. Each is cached as it ends, unless it has an ``error``; equal keys run once."""
    workers = available_cores() if compute.workers is None else checked_int("workers", compute.workers, 1, 4096)
    cache = Cache(compute.cache)
    first: dict[object, int] = {}
    twins = [first.setdefault(job.key or index, index) for index, job in enumerate(jobs)]
    outcomes: dict[int, Outcome] = {}
    local, portable = {}, {}
    for index in first.values():
        job = jobs[index]
        if job.key is None:
            local[index] = job
        elif reuse and (kept := cache.get(job.key)) is not None:
            outcomes[index] = kept
        else:
            portable[index] = job
    if compute.scheduler and portable:
        elsewhere = _on_cluster(portable, compute.scheduler)
    else:
        elsewhere = _on_cores(portable, workers) if workers > 1 and len(portable) >= _FEW_JOBS else _here(portable)
    with progress_bar(compute.progress and bool(local or portable)) as bar:
        task = bar.add_task(label, total=len(first), completed=len(outcomes))
        for finished in (elsewhere, _here(local)):
            for index, outcome in finished:
                outcomes[index] = outcome
                if (key := jobs[index].key) and "error" not in outcome:
                    cache.put(key, outcome)
                bar.advance(task)
    return [outcomes[twin] for twin in twins]
