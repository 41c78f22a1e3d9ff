"""What an observation is given at each step, and what it must supply."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risdfrc.instance import Instance
from risdfrc.scenario import Scenario


class Moment(NamedTuple):
    """One environment's state, beside its known problem and its propagated signals."""

    phases: np.ndarray
    """(ML + N,)."""
    action: np.ndarray
    """The last one, not yet clipped; zero at an episode's start."""
    memory: np.ndarray
    """The observation's own; zero at an episode's start."""
    first_phase: int
    """Where the phases under the agent's control begin."""
    sinr: float
    step: int
    """The steps taken."""
    step_rad: float
    """The size of the next one."""
    time: float
    """The share of the episode that has passed; 0 in tracking."""
    moved: bool
    """False at a reset, and when a state is observed a second time, which must leave ``memory`` as it is."""


def _no_memory(_sized: Scenario | Instance) -> int:
    return 0


class Observation(NamedTuple):
    """One value of an environment's argument ``observation``."""

    size: Callable[[Scenario | Instance, int], int]
    """Its length, from the sizes and the length of an action."""
    new_work: Callable[..., object]
    """A kernel ``(signals)`` that returns room to work in, which the environments of a batch use in turn."""
    write: Callable[..., None]
    """A kernel ``(known problem, signals, moment, work, out)``. It may use up the signals' gradients, and no more."""
    memory_size: Callable[[Scenario | Instance], int] = _no_memory
    """The length of ``Moment.memory``."""
