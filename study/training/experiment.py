"""A training run beside its references: validation, TensorBoard and the final table."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from risdfrc.agents import runs
from risdfrc.agents.agent import Agent
from risdfrc.agents.hyperparameters import hyperparameters
from risdfrc.agents.settings import Training
from risdfrc.agents.train import Observer, ScalarMetrics, train
from risdfrc.baselines.gradient_rule import gradient_weights
from risdfrc.baselines.tracking import follow_weights
from risdfrc.envs.render import draw_design
from risdfrc.envs.rollout import episode
from risdfrc.envs.task import Task
from risdfrc.errors import InputError
from risdfrc.files.storage import claim_folder, stored_json
from risdfrc.study.comparison import Comparison, run_comparison
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import agent_method
from risdfrc.study.reporting.boards import Board
from risdfrc.study.suites import Suite
from risdfrc.study.terminal import progress_bar
from risdfrc.study.training.sources import Source, data_digest, prepare, recorded_source
from risdfrc.study.training.validation import FailedValidation, Validation, tagged


def create_run(folder: Path, training: Training, tasks: Sequence[Task], source: Source, command: str) -> None:
    """Record the settings in a new run folder."""
    more = {"source": source.record(), "data": data_digest(tasks), "hyperparameters": hyperparameters(training, *tasks)}
    runs.write_settings(claim_folder(folder), training, tasks[0].interface, command=command, **more)


class _Checkpoints:
    """Scores checkpoints, and logs them beside the references."""

    def __init__(self, folder: Path, name: str, validation: Validation) -> None:
        checkpoint = folder / runs.CHECKPOINT
        steps = int(runs.read_stamped(checkpoint, "checkpoint")["steps"]) if checkpoint.exists() else -1
        validation.open_boards(folder / "tensorboard", steps)
        self._validation, self.board = validation, Board(folder / "tensorboard" / name, steps)

    def __call__(self, agent: Agent, steps: int, training_figures: ScalarMetrics) -> ScalarMetrics:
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


def _recorded(folder: Path) -> tuple[Training, tuple[Task, ...], Suite, dict[str, Any]]:
    """Return a run's training, tasks, validation suite and hyperparameters."""
    training, interface, _ = runs.read_settings(folder)
    with stored_json(folder / runs.SETTINGS, "run", runs.RUN_VERSION) as record:
        source, data, tuned = recorded_source(record["source"]), record["data"], dict(record["hyperparameters"])
    tasks, suite = prepare(training, interface, source)
    if data_digest(tasks) != data:
        raise InputError(f"{source.files} has changed since {folder} began; restore it, or start a new run")
    return training, tasks, suite, tuned


def finish_run(folder: Path, compute: Compute) -> Comparison:
    """Train a created or interrupted run to its end, and compare its best weights with the references."""
    training, tasks, suite, tuned = _recorded(folder)
    validation = Validation(suite, compute)
    checkpoints = _Checkpoints(folder, training.algo, validation)
    checkpoints.board.hyperparameters(asdict(training) | asdict(tasks[0].interface) | tuned)
    with progress_bar(compute.progress) as bar:
        job = bar.add_task(f"training {training.algo}", total=training.steps)

        def validate(agent: Agent, steps: int, training_figures: ScalarMetrics) -> ScalarMetrics:
            figures = checkpoints(agent, steps, training_figures)
            if compute.progress:
                bar.console.print(validation.progress_line(steps, figures), highlight=False)
            return figures

        observer = Observer(validate, lambda steps: bar.update(job, completed=min(steps, training.steps)))
        teacher = follow_weights if tasks[0].interface.observation == "motion" else gradient_weights
        train(folder, training, tasks, observer, teacher)
    trained = {training.algo: [agent_method(runs.load_agent(folder.resolve()), folder)]}
    comparison = run_comparison(trained | validation.reference_methods, suite, compute)
    comparison.write_files(folder)
    return comparison
