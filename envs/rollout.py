"""Playing a policy for one episode, which makes it a method like any solver."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.envs.single import RisDfrcEnv
from risdfrc.envs.task import Interface, Task
from risdfrc.instance import Instance
from risdfrc.scenario import Scenario

Policy = Callable[[np.ndarray], np.ndarray]

_UNUSED_SCENARIO = Scenario()


def task_for(instance: Instance, interface: Interface) -> Task:
    """Return the task whose only instance is the given one."""
    return Task(interface, _UNUSED_SCENARIO, (instance,))


def episode(
    policy: Policy, pulses: Sequence[Instance], interface: Interface, seed: int
) -> Iterator[tuple[RisDfrcEnv, dict[str, Any]]]:
    """Yield the environment and its ``info`` after each step. Outside tracking there is one pulse."""
    env = RisDfrcEnv(**task_for(pulses[0], interface).arguments())
    observation, _ = env.reset(seed=seed, options={"instance": pulses})
    for _ in range(interface.episode_steps):
        observation, *_, info = env.step(policy(observation))
        yield env, info


def play(policy: Policy, instance: Instance, interface: Interface, seed: int) -> Answer:
    """Return the design that the policy holds at the end of its episode."""
    steps = list(episode(policy, [instance], interface, seed))
    history = tuple(info["sinr_db"] for _, info in steps)
    return Answer(steps[-1][0].design, len(steps), "episode ended", history)


def track(policy: Policy, pulses: Sequence[Instance], interface: Interface, seed: int) -> list[Design]:
    """Return the policy's design for every pulse after the first."""
    return [env.design for env, _ in episode(policy, pulses, interface, seed)]
