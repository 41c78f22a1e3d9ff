"""The baseline that acts at random in the environment."""

import numpy as np

from risdfrc.design import Answer
from risdfrc.envs.rollout import episode, task_for
from risdfrc.envs.task import Interface
from risdfrc.instance import Instance


def solve_random_action(instance: Instance, seed: int = 0) -> Answer:
    """Take uniform actions for one episode, and keep the design with the highest reward."""
    generator = np.random.default_rng([seed, 1])
    phases = len(task_for(instance, Interface()).controlled)
    steps = [
        (info["sinr_db"] - info["penalty"], info["sinr_db"], env.design)
        for env, info in episode(lambda _: generator.uniform(-1, 1, phases), [instance], Interface(), seed)
    ]
    best = max(steps, key=lambda step: step[0])
    return Answer(best[2], len(steps), "episode ended", tuple(step[1] for step in steps))
