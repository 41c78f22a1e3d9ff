"""Train PPO beside ADMM-MM: the environment, the model, the references and the comparison, in ``train_ppo``."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from risdfrc.scripts import train
from risdfrc.scripts.command import run_command

if TYPE_CHECKING:
    from risdfrc.objective import Objective
    from risdfrc.study.comparison import Comparison
    from risdfrc.study.jobs import Compute


@dataclass(frozen=True)
class Options(train.Options):
    """Train PPO, and see it beside ADMM-MM and the baselines in TensorBoard and in a table."""

    algo: tyro.conf.Suppress[str] = "ppo"  # type: ignore[assignment]


def train_ppo(folder: Path, compute: "Compute", problem: "Objective | None" = None) -> "Comparison":
    """Train one seed, whose options are recorded in its run folder, and return its table."""
    # Imported here, so that --help need not wait for torch.
    from stable_baselines3 import PPO

    from risdfrc.agents.train import training_session
    from risdfrc.study.training.experiment import Run
    from risdfrc.study.training.validation import Validation

    run = Run(folder, problem)

    # 1. The environment: copies of RISDFRC-v0 side by side, which draw new channels for every episode. By default PPO
    # sees each phase as an environment of its own, so that all phases share one small network (PerPhaseTrainer).
    env = run.trainer.env

    # 2. The references: ADMM-MM, the direct solver, the baselines and the upper bound, scored once on held-out draws.
    references = Validation(run.suite, compute)

    with training_session(folder, run.training.threads):
        # 3. The model: Stable-Baselines3's own PPO, with the hyperparameters that settings.json lists.
        model = PPO(run.trainer.policy, env, **run.trainer.model_arguments())

        # 4. Learning. At each checkpoint the policy is scored on those draws, and TensorBoard shows its curve
        # beside the references' lines. The best weights are kept.
        run.learn(model, references)

    # 5. The comparison: those weights against the references, all after the same repair.
    return run.compare(references)


def _run(options: Options, command: str) -> None:
    # A resumed run keeps its own algorithm, which need not be PPO.
    train.train(options, command, None if options.resume else train_ppo)


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("train-ppo", Options, _run, arguments)


if __name__ == "__main__":
    main()
