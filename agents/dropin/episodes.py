"""``make_sb3_env`` as the loop of ``risdfrc train`` reads it."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

_FIGURES = ("sinr_db", "penalty", "feasible", "violated_symbols")


class WholeEpisodes(VecEnvWrapper):
    """One learner for each environment. It changes nothing, and keeps how each episode ended."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.final_infos: list[dict[str, Any]] = []
        """The last ``info`` of each episode that ended since this list was emptied."""

    def reset(self) -> VecEnvObs:
        """Start all episodes."""
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        """Step."""
        observations, rewards, dones, infos = self.venv.step_wait()
        self.final_infos += [{name: infos[env][name] for name in _FIGURES} for env in dones.nonzero()[0]]
        return observations, rewards, dones, infos
