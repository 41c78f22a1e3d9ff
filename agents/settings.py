"""What defines a training run."""

from dataclasses import dataclass
from typing import Literal

from risdfrc.errors import InputError, checked_choice, checked_float, checked_int, checked_seed

ALGORITHMS = ("ppo", "sac", "td3", "ddpg")


@dataclass(frozen=True)
class Training:
    """How to train. What is left out takes the algorithm's tuned default."""

    algo: Literal["ppo", "sac", "td3", "ddpg"] = "ppo"
    """The Stable-Baselines3 algorithm."""
    policy: Literal["shared", "gains", "mlp"] = "shared"
    """One small network that turns each phase; one that sets each slot's and the surface's gains on the directions of
    the prices or motion observation, which is best on hard scenarios; or the stock network on the whole observation."""
    reward: Literal["shaped", "environment"] | None = None
    """Each phase's own reward, built from the model's gradients, or the rise of the environment's reward alone.
    The shared policy takes either, by default the first; gains takes the first and mlp the second."""
    steps: int = 80_000
    """Environment steps, rounded up to whole rollouts."""
    seed: int = 0
    """The same seed and thread count give the same weights."""
    learning_rate: float | None = None
    """The first learning rate; it falls linearly toward zero."""
    checkpoints: int = 10
    """How many times to validate and save."""
    threads: int = 1
    """Threads for torch and the environments. The networks are too small to gain much from more."""
    validation_instances: int = 48
    """The held-out instances that choose the checkpoint; tracking takes one episode for every twelve."""

    def __post_init__(self) -> None:
        policy = checked_choice("policy", self.policy, ("shared", "gains", "mlp"))
        usual_reward = "environment" if policy == "mlp" else "shaped"
        checked = {
            "algo": checked_choice("algo", self.algo, ALGORITHMS),
            "policy": policy,
            "reward": checked_choice("reward", self.reward or usual_reward, ("shaped", "environment")),
            "steps": checked_int("steps", self.steps, 1, 1e12),
            "seed": checked_seed(self.seed),
            "checkpoints": checked_int("checkpoints", self.checkpoints, 1, 100_000),
            "validation_instances": checked_int("validation_instances", self.validation_instances, 1, 100_000),
            "threads": checked_int("threads", self.threads, 1, 1024),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.learning_rate is not None:
            checked_float("learning_rate", self.learning_rate, 1e-9, 1)
        if self.policy == "mlp" and self.reward == "shaped":
            raise InputError("shaped rewards are paid to single phases, which only the shared policy tells apart")
        if self.policy == "gains" and (self.algo, self.reward) != ("ppo", "shaped"):
            raise InputError("the gains policy trains with --algo ppo and shaped rewards only")
        if self.drop_in and self.algo != "ppo":
            raise InputError("the shared policy learns from the environment's reward with ppo only; use --algo ppo")

    @property
    def drop_in(self) -> bool:
        """Whether this trains ``SharedPolicy`` on ``make_sb3_env``, as a user's own script would."""
        return self.policy == "shared" and self.reward == "environment"

    def check_suits(self, observation: str, action: str) -> None:
        """Raise an error unless this training can use the environment's interface."""
        if self.policy == "gains":
            if observation not in ("prices", "motion") or action != "relative":
                raise InputError("the gains policy needs relative actions, and observation 'prices' or 'motion'")
        elif self.reward == "shaped" and observation != "features":
            cures = "--reward environment or --policy mlp" if observation == "channels" else "--policy gains"
            raise InputError(f"the shared policy's shaped rewards need observation 'features'; use {cures}")
        if self.drop_in and action != "relative":
            raise InputError("with the environment's reward, the shared policy turns phases; use --action relative")
        if action == "discrete":
            raise InputError("our agents act continuously; train with relative actions, which the surface rounds")
