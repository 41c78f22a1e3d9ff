"""A training run beside its references: validation, TensorBoard and the final table."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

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
from risdfrc.study.comparison import Comparison, run_comparison
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import agent_method
from risdfrc.study.reporting.boards import Board
from risdfrc.study.suites import Suite, given_suite
from risdfrc.study.terminal import progress_bar
from risdfrc.study.training.validation import FailedValidation, Validation, tagged, validation_suite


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
        scenario = (source.scenario or Scenario()).changed(**changes)
        return Task(interface, scenario), validation_suite(scenario, interface, count)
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


class _Checkpoints:
    """Scores checkpoints, and logs them beside the references."""

    def __init__(self, folder: Path, name: str, validation: Validation) -> None:
        checkpoint = folder / runs.CHECKPOINT
        steps = int(runs.read_stamped(checkpoint, "checkpoint")["steps"]) if checkpoint.exists() else -1
        validation.open_boards(folder / "tensorboard", steps)
        self._validation, self.board = validation, Board(folder / "tensorboard" / name, steps)

    def __call__(self, agent: Agent, steps: int, training_figures: Figures) -> Figures:
        try:
            figures = self._validation.figures(agent_method(agent))
        except FailedValidation as error:
            raise InputError(f"training has diverged ({error}); lower the learning rate") from None
        self._validation.draw_references(steps)
        self.board.scalars(steps, tagged(figures) | training_figures)
        played = list(episode(agent, self._validation.suite.cases[0].pulses, agent.interface, 0))
        env, sinr_db = played[-1][0], [info["sinr_db"] for _, info in played]
        self.board.picture(steps, "design", draw_design(env.instance, env.design, sinr_db))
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
    validation = Validation(suite, compute)
    checkpoints = _Checkpoints(folder, training.algo, validation)
    checkpoints.board.hyperparameters(asdict(training) | asdict(task.interface) | tuned)
    with progress_bar(compute.progress) as bar:
        job = bar.add_task(f"training {training.algo}", total=training.steps)

        def validate(agent: Agent, steps: int, training_figures: Figures) -> Figures:
            figures = checkpoints(agent, steps, training_figures)
            if compute.progress:
                line = "{sinr_db:6.2f} dB, {gap_to_admm_db:+.2f} to ADMM-MM, {raw_feasible:4.0%} feasible before repair"
                bar.console.print(f"step {steps:>9,}: {line.format(**figures)}", highlight=False)
            return figures

        observer = Observer(validate, lambda steps: bar.update(job, completed=min(steps, training.steps)))
        train(folder, training, task, observer)
    trained = {training.algo: [agent_method(runs.load_agent(folder.resolve()), folder)]}
    comparison = run_comparison(trained | validation.reference_methods, suite, compute)
    comparison.write_files(folder)
    return comparison
