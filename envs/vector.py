"""The native vector environment: all instances step in one compiled call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from risdfrc.design import Design
from risdfrc.envs.simulator import Simulator
from risdfrc.envs.single import RisDfrcEnv, given_instance
from risdfrc.envs.step import PENALTY, SINR_DB, VIOLATED_SYMBOLS
from risdfrc.envs.task import make_task
from risdfrc.envs.threads import available_cores
from risdfrc.errors import InputError, checked_choice, checked_int, unknown_name
from risdfrc.instance import Instance

MAX_ENVS = 1 << 20


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        raise unknown_name("autoreset_mode", mode, [known.value for known in AutoresetMode]) from None


class RisDfrcVectorEnv(VectorEnv):
    """``num_envs`` copies of ``RisDfrcEnv``, with its arguments and, for equal seeds, its episodes.

    ``autoreset_mode`` is any of Gymnasium's three. ``threads`` defaults to the available cores and never changes a
    result. ``render_mode`` may be "rgb_array".
    """

    metadata = {**RisDfrcEnv.metadata, "render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        self.num_envs = checked_int("num_envs", num_envs, 1, MAX_ENVS)
        self.task = make_task(**arguments)
        threads = available_cores() if threads is None else checked_int("threads", threads, 1, 1024)
        self._simulator = Simulator(self.task, self.num_envs, threads)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode and checked_choice("render_mode", render_mode, ("rgb_array",))
        self.single_observation_space = self.task.observation_space()
        self.single_action_space = self.task.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: list[Any] = [None] * self.num_envs
        self._over = np.zeros(self.num_envs, bool)
        self._started = False
        self._histories: list[list[float]] = [[] for _ in range(self.num_envs if render_mode else 0)]

    def instance(self, env: int) -> Instance:
        """Return one environment's instance."""
        return self._simulator.instance(env)

    def design(self, env: int) -> Design:
        """Return one environment's current design."""
        return self._simulator.design(env)

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Return what each single environment would give for an attribute, or for a call of a method."""
        if name in ("instance", "design"):
            return tuple(getattr(self, name)(env) for env in range(self.num_envs))
        if name == "render":
            return self.render()
        if name in ("reset", "step", "close"):
            raise InputError(f"{name} acts on all environments at once; call envs.{name}() itself")
        value = getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)
        return (value(*arguments, **keywords) if callable(value) else value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each environment."""
        return self.call(name)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes everywhere, or where ``options["reset_mask"]`` is true. Environment i gets ``seed + i``."""
        given = given_instance(options, "reset_mask")
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},)")
        if not self._started and not mask.all():
            raise ResetNeeded("the first reset must cover every environment; leave reset_mask out")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else seed
        if len(seeds) != self.num_envs:
            raise InputError(f"there are {len(seeds)} seeds for {self.num_envs} environments")
        for env in np.flatnonzero(mask).tolist():
            if seeds[env] is not None or self._generators[env] is None:
                self._generators[env] = seeding.np_random(seeds[env])[0]
        observations = self._simulator.new_observations()
        self._simulator.observe(np.flatnonzero(~mask), observations)
        self._restart(mask, observations, given)
        self._started = True
        return observations, self._infos(mask)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every environment, restarting finished ones as the autoreset mode says."""
        simulator, interface, waiting = self._simulator, self.task.interface, self._over.copy()
        if not self._started:
            raise ResetNeeded("cannot step before reset; call reset()")
        if self.autoreset_mode is AutoresetMode.DISABLED and waiting.any():
            raise ResetNeeded("an episode has ended and autoreset is disabled; call reset() with a reset_mask")
        checked = simulator.checked_actions(actions, (self.num_envs, len(self.task.controlled)))
        observations = simulator.new_observations()
        simulator.step(np.flatnonzero(~waiting), checked, observations)
        self._remember(~waiting)
        rewards = np.where(waiting, 0.0, simulator.state.scores[:, SINR_DB] - simulator.state.scores[:, PENALTY])
        over = ~waiting & (simulator.state.steps == interface.episode_steps)
        self._over = over.copy()
        infos: dict[str, Any] = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and over.any():
            final = np.full(self.num_envs, None, object)
            for env in np.flatnonzero(over):
                final[env] = observations[env]
            observations = observations.copy()
            infos = {"final_obs": final, "final_info": self._infos(over), "_final_obs": over.copy()}
            infos["_final_info"] = over.copy()
            waiting = over
        if waiting.any():
            self._restart(waiting, observations)
        infos |= self._infos(np.ones(self.num_envs, bool))
        return observations, rewards, over & (not interface.tracking), over & interface.tracking, infos

    def render(self) -> tuple[Any, ...]:
        """Return a frame for each environment."""
        if self.render_mode is None:
            raise InputError("there is no render mode; pass render_mode='rgb_array' to gym.make_vec")
        from risdfrc.envs.render import Viewer  # Slow to import.

        viewer = Viewer()
        return tuple(viewer.show(self.instance(i), self.design(i), sinr) for i, sinr in enumerate(self._histories))

    def _restart(self, mask: np.ndarray, observations: np.ndarray, given: Any = None) -> None:
        envs = np.flatnonzero(mask)
        self._simulator.reset(envs, [self._generators[env] for env in envs.tolist()], given, observations)
        self._over[mask] = False
        self._remember(mask)

    def _remember(self, mask: np.ndarray) -> None:
        state = self._simulator.state
        for env, history in enumerate(self._histories):
            if mask[env]:
                history[state.steps[env] :] = [state.scores[env, SINR_DB]]

    def _infos(self, mask: np.ndarray) -> dict[str, np.ndarray]:
        scores = self._simulator.state.scores * mask[:, None]
        violated = scores[:, VIOLATED_SYMBOLS].astype(int)
        infos = {"sinr_db": scores[:, SINR_DB], "penalty": scores[:, PENALTY], "violated_symbols": violated}
        infos["feasible"] = (violated == 0) & mask
        return infos | {f"_{name}": mask.copy() for name in infos}
