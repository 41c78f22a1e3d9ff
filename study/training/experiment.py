"""A training run beside its references: validation, TensorBoard and the final table."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.agents import runs
from risdfrc.agents.actor import Agent
from risdfrc.agents.hyperparameters import hyperparameters
from risdfrc.agents.settings import Training
from risdfrc.agents.training import Figures, Observer, train
from risdfrc.envs.pictures.viewer import draw_design
from risdfrc.envs.rollout import episode
from risdfrc.envs.task import Interface, Task
from risdfrc.errors import InputError
from risdfrc.files.instance_files import load_instances
from risdfrc.files.storage import claim_folder, stored_json
from risdfrc.scenario import Scenario
from risdfrc.study.cache import digest
from risdfrc.study.comparison import Comparison, default_methods, run_comparison
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import AGENTS, agent_method, find_method
from risdfrc.study.reporting.boards import Board, curve_figures
from risdfrc.study.scoring import Row, score
from risdfrc.study.suites import Suite, drawn_suite, given_suite
from risdfrc.study.summary import REFERENCE, summarise
from risdfrc.study.terminal import progress_bar


@dataclass(frozen=True)
class Source:
    """Where a run's instances come from."""

    scenario: Scenario | None = None
    """Drawn from; or, with ``files``, supplying what they lack."""
    files: str | None = None
    """A file or folder of instances, of which every fifth is kept for validation."""
    qos: str | None = None
    """Replaces the metric."""


def prepare(training: Training, interface: Interface, source: Source) -> tuple[Task, Suite]:
    """Return the task to train on and the validation suite."""
    training.check_suits(interface.observation, interface.action)
    changes: dict[str, Any] = {"qos": source.qos} if source.qos else {}
    count = training.validation_instances
    if source.files is None:
        scenario, steps = (
            (source.scenario or Scenario()).changed(**changes),
            interface.episode_steps * interface.tracking,
        )
        suite = drawn_suite("validation", scenario, "validation", -(-count // 12) if steps else count, steps)
        return Task(interface, scenario), suite
    instances = load_instances(source.files, source.scenario, **changes)
    if len(instances) < 2 or interface.tracking:
        raise InputError(f"{source.files}: training on files needs two instances or more, and cannot be tracking")
    held = instances[::5][:count]
    task = Task(interface, Scenario(), tuple(instance for instance in instances if instance not in held))
    for instance in held:
        task.check_fits(instance)
    return task, given_suite("validation", held)


def _data_digest(task: Task) -> str:
    return digest([instance.fingerprint() for instance in task.instances])


def create_run(folder: Path, training: Training, task: Task, source: Source, command: str) -> None:
    """Record the settings in a new run folder."""
    record = asdict(replace(source, files=source.files and os.path.abspath(source.files)))
    if source.files is None:
        record["scenario"] = asdict(task.scenario)
    more = {"source": record, "data": _data_digest(task), "hyperparameters": hyperparameters(training, task)}
    runs.write_settings(claim_folder(folder), training, task.interface, command=command, **more)


class _Validation:
    """Scores checkpoints, and logs them with the references under the same tags."""

    def __init__(self, folder: Path, name: str, suite: Suite, references: Comparison) -> None:
        self._name, self._suite = name, suite
        self._reference_rows: list[Row] = [row for row in references.rows if row.method == REFERENCE]
        self._lines = {method: curve_figures(summary) for method, summary in references.summaries.items()}
        bound = float(np.mean([row.bound_db for row in self._reference_rows]))
        self._lines["upper-bound"] = {"sinr_db": bound, "gap_to_admm_db": bound - self._lines[REFERENCE]["sinr_db"]}
        checkpoint = folder / runs.CHECKPOINT
        steps = int(runs.read_stamped(checkpoint, "checkpoint")["steps"]) if checkpoint.exists() else -1
        self.boards = {method: Board(folder / "tensorboard" / method, steps) for method in (name, *self._lines)}

    def __call__(self, agent: Agent, steps: int, training_figures: Figures) -> Figures:
        method = replace(agent_method(agent), identity=None)
        rows = score({self._name: [method]}, self._suite, Compute(workers=1))
        if rows[0].error:
            raise InputError(f"training has diverged ({rows[0].error}); lower the learning rate")
        figures = curve_figures(summarise([*rows, *self._reference_rows])[self._name])
        for name, line in (self._lines | {self._name: figures}).items():
            self.boards[name].scalars(steps, {f"eval/{tag}": value for tag, value in line.items()})
        board = self.boards[self._name]
        board.scalars(steps, training_figures)
        played = list(episode(agent, self._suite.cases[0].pulses, agent.interface, 0))
        env, sinr_db = played[-1][0], [info["sinr_db"] for _, info in played]
        board.picture(steps, "design", draw_design(env.instance, env.design, sinr_db))
        return figures


def _recorded(folder: Path) -> tuple[Training, Task, Suite, dict[str, Any]]:
    """Return a run's training, task, validation suite and hyperparameters."""
    training, interface, _ = runs.read_settings(folder)
    with stored_json(folder / runs.SETTINGS, "run", runs.RUN_VERSION) as record:
        scenario, data, tuned = record["source"]["scenario"], record["data"], dict(record["hyperparameters"])
        source = Source(**(record["source"] | {"scenario": scenario and Scenario(**scenario)}))
    task, suite = prepare(training, interface, source)
    if _data_digest(task) != data:
        raise InputError(f"{source.files} has changed since {folder} began; restore it, or start a new run")
    return training, task, suite, tuned


def finish_run(folder: Path, compute: Compute) -> Comparison:
    """Train a created or interrupted run to its end, and compare its best weights with the references."""
    training, task, suite, tuned = _recorded(folder)
    names = [name for name in default_methods(suite) if name not in AGENTS]
    references = {name: [find_method(name, suite.first.qos, suite.tracking)] for name in names}
    validation = _Validation(folder, training.algo, suite, run_comparison(references, suite, compute))
    validation.boards[training.algo].hyperparameters(asdict(training) | asdict(task.interface) | tuned)
    with progress_bar(compute.progress) as bar:
        job = bar.add_task(f"training {training.algo}", total=training.steps)

        def validate(agent: Agent, steps: int, training_figures: Figures) -> Figures:
            figures = validation(agent, steps, training_figures)
            if compute.progress:
                line = "{sinr_db:6.2f} dB, {gap_to_admm_db:+.2f} to ADMM-MM, {raw_feasible:4.0%} feasible before repair"
                bar.console.print(f"step {steps:>9,}: {line.format(**figures)}", highlight=False)
            return figures

        observer = Observer(validate, lambda steps: bar.update(job, completed=min(steps, training.steps)))
        train(folder, training, task, observer)
    trained = {training.algo: [agent_method(runs.load_agent(folder.resolve()), folder)]}
    comparison = run_comparison(trained | references, suite, compute)
    comparison.write_files(folder)
    return comparison
