"""The agent of ``--policy compact``: a stock network that plays the compact environment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from risdfrc.agents.agent import Agent, check_same_objective
from risdfrc.envs.task import Task
from risdfrc.envs.wrappers.compact import Compact, CompactReplay, CompactView
from risdfrc.errors import InputError
from risdfrc.files.array_files import scalar
from risdfrc.objective import objective_of


@dataclass(frozen=True, eq=False)
class CompactAgent(Agent):
    """An agent whose network maps the summary of ``RISDFRC-Compact-v0`` to the weights of its directions."""

    rows: tuple[str, ...] = ()
    """The names of the rows that it was trained on, which the signal model and the objective decide."""
    wrappers = (Compact,)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        """Return the (..., weights) in [−1, 1] for (..., summary size) observations."""
        inputs = self._widths()[0]
        if observation.shape[-1] != inputs:
            raise InputError(
                f"the observation has {observation.shape[-1]} numbers, but the agent takes {inputs}; "
                "it plays RISDFRC-Compact-v0"
            )
        return super().__call__(observation)

    def check_fits(self, task: Task) -> None:
        """Raise an error unless the task has the table that the agent was trained on, and the network fits that."""
        check_same_objective(self.objective, objective_of(task.sized).name)
        CompactReplay(self.rows, None).check_fits(task)
        view = CompactView(task, None)
        self._check_widths(view.observation_space.shape[0], view.action_space.shape[0], "inputs", "mixing weights")

    def extra_arrays(self) -> dict[str, Any]:
        """Return the rows' names, as one text."""
        return {"rows": " ".join(self.rows)}

    @classmethod
    def from_stored(cls, arrays: dict[str, Any], **common: Any) -> Agent:
        """Return the agent, if the file names its rows."""
        rows = scalar(arrays.get("rows"))
        if not isinstance(rows, str):
            raise InputError("lacks the names of the rows that the agent was trained on")
        return cls(**common, rows=tuple(rows.split()))
