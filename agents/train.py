"""The training loop: intervals of learning, each ended by a validation and a checkpoint."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits

from risdfrc.agents import runs
from risdfrc.agents.agent import Agent
from risdfrc.agents.hyperparameters import environment_counts
from risdfrc.agents.learners import Learners, WholeEpisodes
from risdfrc.agents.models import build_model, extract_agent, model_arrays, restore_model, set_exploration
from risdfrc.agents.policies.direction_mixing import ExpertRule, imitate
from risdfrc.agents.sb3_private import restart_episodes
from risdfrc.agents.settings import Training
from risdfrc.envs.task import Task
from risdfrc.errors import InputError
from risdfrc.files.storage import naming, stored_json

# In choosing a checkpoint, needing repair every time costs this much SINR.
_REPAIR_COST_DB = 0.5

ScalarMetrics = dict[str, float]


@dataclass(frozen=True)
class Observer:
    """What the loop reports to."""

    validate: Callable[[Agent, int, ScalarMetrics], ScalarMetrics]
    """Gets the agent, its steps and the training figures; returns at least ``sinr_db`` and ``raw_feasible``."""
    progress: Callable[[int], None]
    """Gets the steps so far."""


def _merit(point: ScalarMetrics) -> float:
    return point["sinr_db"] + _REPAIR_COST_DB * point["raw_feasible"]


def _training_figures(model: Any, learners: Learners | WholeEpisodes) -> ScalarMetrics:
    figures = {name: float(value) for name, value in model.logger.name_to_value.items() if np.isfinite(value)}
    infos = learners.final_infos.copy()
    learners.final_infos.clear()
    return figures | {f"rollout/{name}": float(np.mean([info[name] for info in infos])) for name in infos[0]}


def _restore(model: Any, folder: Path) -> int:
    """Load the checkpoint, if there is one, and return its steps."""
    path = folder / runs.CHECKPOINT
    if not path.exists():
        return 0
    arrays = runs.read_stamped(path, "checkpoint")
    with naming(path):
        restore_model(model, arrays)
    return int(arrays["steps"])


def train(
    folder: Path, training: Training, tasks: Sequence[Task], observer: Observer, teacher: ExpertRule | None = None
) -> None:
    """Train into a run folder, from its checkpoint if it has one. The weights kept are the best on validation.

    A gains policy starts as a copy of the ``teacher``.
    """
    threads = torch.get_num_threads()
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with FileLock(folder / ".lock", timeout=0), threadpool_limits(training.threads):
            torch.set_num_threads(training.threads)
            _train(folder, training, tasks, observer, teacher)
    except Timeout:
        raise InputError(f"{folder} is being trained by another process") from None
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(__debug__)


def _train(
    folder: Path, training: Training, tasks: Sequence[Task], observer: Observer, teacher: ExpertRule | None
) -> None:
    steps = 0
    with stored_json(folder / runs.SETTINGS, "run", runs.RUN_VERSION) as record:
        model, learners = build_model(training, tasks, lambda: 1 - steps / training.steps, record["hyperparameters"])
    steps = _restore(model, folder)
    curve = [point for point in runs.read_curve(folder) if point["step"] <= steps]
    interface = tasks[0].interface
    rollout = sum(environment_counts(training, tasks)) * interface.episode_steps
    if steps == 0 and teacher and training.policy == "gains" and isinstance(learners, Learners):
        imitate(model.policy, learners.teams, teacher, interface.episode_steps)
        learners.final_infos.clear()
    while steps < training.steps:
        # Each interval has a stream of its own, so a resumed run draws what an unbroken one does.
        model.set_random_seed(int(np.random.SeedSequence([training.seed, steps]).generate_state(1)[0]) >> 1)
        restart_episodes(model)
        interval = steps * training.checkpoints // training.steps + 1
        started = time.perf_counter()
        while steps * training.checkpoints < interval * training.steps:
            # Most of the climb is over by the first checkpoint, so show it after 0, 1, 2, 4, … rollouts.
            if interval == 1 and (steps // rollout).bit_count() <= 1:
                observer.validate(extract_agent(model, training, tasks[0]), steps, {})
            set_exploration(model, training, steps / training.steps)
            model.learn(learners.num_envs * interface.episode_steps, log_interval=None, reset_num_timesteps=False)
            steps += rollout
            observer.progress(steps)
        seconds = time.perf_counter() - started + (curve[-1]["seconds"] if curve else 0)
        agent = extract_agent(model, training, tasks[0])
        point = {"step": steps, "seconds": seconds} | observer.validate(
            agent, steps, _training_figures(model, learners)
        )
        if all(_merit(point) > _merit(earlier) for earlier in curve):
            runs.write_weights(folder, agent)
        curve.append(point)
        runs.write_curve(folder, curve)
        runs.write_stamped(folder / runs.CHECKPOINT, "checkpoint", {"steps": steps, **model_arrays(model)})
