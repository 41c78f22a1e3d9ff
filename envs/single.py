"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from risdfrc.design import Design
from risdfrc.envs.simulator import Simulator
from risdfrc.envs.task import check_settable, make_task
from risdfrc.errors import InputError, checked_choice, unknown_name
from risdfrc.instance import Instance

_ONLY = np.zeros(1, np.int64)


def given_instance(options: dict[str, Any] | None, *other_options: str) -> Any:
    """Return the instance in ``reset``'s options, if any, after checking their names."""
    for name in options or ():
        if name not in ("instance", *other_options):
            raise unknown_name("reset option", name, ("instance", *other_options))
    return (options or {}).get("instance")


class RisDfrcEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Shape a constant-modulus waveform and a reflecting surface for radar SINR, while every user gets its symbols.

    ## Description

    An episode is one instance, drawn on reset unless ``options={"instance": ...}`` gives one, and starts from random
    phases. With ``tracking``, a step is one pulse of a changing world, and the surface starts aimed at the target.

    ## Action space

    One number in [−1, 1] for each controlled phase: the waveform's M·L antenna after antenna, then the surface's N.
    A ``relative`` action turns a phase by that share of a step that shrinks from π/2 to 3% of it; an ``absolute`` one
    sets it to that share of π; a ``discrete`` one picks each element's phase level. Larger numbers are clipped.
    With ``precoding="linear"`` the waveform's numbers are the 2·M·(K + 1) real and imaginary parts of a precoder, which
    returns to full power after every action.

    ## Observation space

    A flat array in [−1, 1]. ``features`` reshapes to (``len(FEATURE_NAMES)``, controlled phases) and holds gradients
    of the known model; ``channels`` holds the raw channels, symbols and design. ``prices`` and ``motion``
    are the tables that the shipped agents read. All see estimates, never the truth.

    ## Rewards

    SINR in dB − ``penalty_weight``·(share of symbols violated + mean violation over the channel norm), on the true
    channels. ``info`` has ``sinr_db``, ``penalty``, ``feasible`` and ``violated_symbols``. Under linear precoding
    the penalty counts the users that are short, and the share of their rate that is missing.

    ## Episode end

    After ``episode_steps`` steps: terminated, or in tracking truncated.

    ## Arguments

    ``scenario`` (a Scenario, a preset's name or a TOML file) or ``instances`` (a list, file or folder to pick from);
    ``control`` ("joint", "ris", "waveform"); ``observation``; ``action``; ``episode_steps``; ``penalty_weight``;
    ``tracking``; ``render_mode``; and any parameter of ``Scenario``.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 8}

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        self.task = make_task(**arguments)
        self._simulator = Simulator(self.task, 1)
        # Gymnasium 1.1 and 1.2 write a vector environment's autoreset mode into this, which the class would share.
        self.metadata = dict(self.metadata)
        self.observation_space = self.task.observation_space()
        self.action_space = self.task.action_space()
        self.render_mode = render_mode and checked_choice("render_mode", render_mode, self.metadata["render_modes"])
        self._action_shape = (len(self.task.controlled),)
        self._sinr_history: list[float] = []
        self._viewer: Any = None

    @property
    def instance(self) -> Instance:
        """The episode's instance; in tracking, that of the latest pulse."""
        return self._simulator.instance(0)

    @property
    def design(self) -> Design:
        """The current waveform and reflection."""
        return self._simulator.design(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=seed)
        observations = self._simulator.new_observations()
        self._simulator.reset(_ONLY, [self.np_random], given_instance(options), observations)
        self._sinr_history = []
        return observations[0], self._report()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Move the phases."""
        simulator, interface = self._simulator, self.task.interface
        steps = len(self._sinr_history)
        if not 0 < steps <= interface.episode_steps:
            raise ResetNeeded(f"cannot step {'after the episode has ended' if steps else 'before reset'}; call reset()")
        observations = simulator.new_observations()
        simulator.step(_ONLY, simulator.checked_actions(action, self._action_shape), observations)
        info = self._report()
        over, tracking = steps == interface.episode_steps, interface.tracking
        return observations[0], info["sinr_db"] - info["penalty"], over and not tracking, over and tracking, info

    def render(self) -> Any:
        """Draw the beampattern, the constellations, the surface's phases and the SINR so far."""
        if self.render_mode is None:
            raise InputError("there is no render mode; pass render_mode='rgb_array' or 'human' to gym.make")
        if self._viewer is None:
            from risdfrc.envs.render import Viewer  # matplotlib takes longer to import than everything else together.

            self._viewer = Viewer(window=self.render_mode == "human")
        return self._viewer.show(self.instance, self.design, self._sinr_history)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def set_wrapper_attr(self, name: str, value: Any, **keywords: Any) -> Any:
        """Set an attribute, unless it is one of the environment's arguments, which are fixed."""
        if name == "task" or not hasattr(self, name):  # A subclass may have an attribute of the same name.
            check_settable(name)
        return super().set_wrapper_attr(name, value, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}

    def _report(self) -> dict[str, Any]:
        sinr_db, penalty, violated = self._simulator.state.scores[0].tolist()
        self._sinr_history.append(sinr_db)
        if self.render_mode == "human":
            self.render()
        return {"sinr_db": sinr_db, "penalty": penalty, "feasible": violated == 0, "violated_symbols": int(violated)}
