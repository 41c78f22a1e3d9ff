"""The ``gradient`` rule for a ``Problem``: the same schedule of weights, on the problem's table."""

import numpy as np

from risdfrc.baselines.gradient_rule import gradient_policy, rule_interface
from risdfrc.design import SolverOutput
from risdfrc.envs.rollout import play, task_for
from risdfrc.instance import Instance
from risdfrc.signal_model import signal_model

WEIGHTS = {
    "linear": [
        [1.06, 0.1, -0.07, -0.04, 0.07, 0.06, 0.19, 0.5],
        [1.11, 0.04, -0.09, -0.07, -0.2, 0.52, 0.34, 0.5],
        [0.53, 0.44, 0.22, 0.07, 0.12, 0.04, 0.82, 0.5],
        [0.17, -0.07, 0.03, -0.06, -0.07, -0.12, 0.81, 0.5],
    ],
    "symbol": [
        [2.61, 0.79, 0.08, -0.29, -0.07, 1.45, 0.83, 0.5],
        [1.58, 0.35, 1.3, 0.4, 0.33, 0.59, 0.62, 0.5],
        [0.19, 0.66, 0.33, 0.21, 0.44, 0.51, 1.2, 0.5],
        [0.16, -0.18, 0.69, 0.59, -0.1, 0.66, 0.22, 0.5],
    ],
}
"""For each signal model, (4, directions): the waveform's weights at the episode's start and end, then the RIS's.

``tools/tune_problem_rule.py`` finds them on training draws of several problems. They are the same for every problem.
"""


def solve_gradient(instance: Instance, seed: int = 0) -> SolverOutput:
    """Play one episode of the rule.

    Args:
        instance: Of either signal model, with a ``Problem`` as its objective.
        seed: Of the random start.

    Returns:
        The last design, not yet repaired, and the score after each step.
    """
    model = signal_model(instance)
    task = task_for(instance, rule_interface(model))
    return play(gradient_policy(task, np.array(WEIGHTS[model.name])), instance, task.interface, seed)
