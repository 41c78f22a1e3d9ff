"""What is maximised: the score's name and unit, the score of a failure, and a bound if one is proven.

Environments, jobs, statistics, TensorBoard, reports and sweeps all ask ``objective_of(instance)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from risdfrc.errors import checked_choice
from risdfrc.signal_model import MethodTable, SignalModel

if TYPE_CHECKING:
    from risdfrc.instance import Instance
    from risdfrc.metrics import Metrics
    from risdfrc.physics import Physics


class Objective(ABC):
    """One value of the parameter ``objective``. A higher score is better."""

    name: str
    """The parameter's value, which fingerprints and stored files record."""
    title: str
    """What the score is, for titles and axes."""
    label: str
    """The same in a word, for a column."""
    unit: str
    """The unit of the score and of every gap."""
    key: str
    """The score's name in an environment's ``info``, in learning curves and in TensorBoard."""
    failure_note: str
    """Tells the reader of a table what ``failure_score`` is."""
    compiled = False
    """Whether the environments' compiled step computes the score."""
    bound_module: str | None = None
    """The module behind ``bound``, whose digest keys the cached bounds."""

    @abstractmethod
    def score(self, metrics: "Metrics") -> float:
        """Return a design's score, whether or not it is feasible."""

    @abstractmethod
    def failure_score(self, instances: Sequence["Instance"]) -> float:
        """Return what a method scores without a feasible design, on one instance or on an episode's pulses."""

    def bound(self, instance: "Instance") -> float | None:
        """Return a score that no design exceeds, or None if no bound is proven."""
        return None

    def methods(self, model: SignalModel) -> MethodTable:
        """Return the methods that are compared under a signal model."""
        return model.methods


class RadarSinr(Objective):
    """The paper's objective: the radar SINR behind the MVDR filter."""

    # Failing must cost more than any feasible design does, and random phases are the poorest of those.
    FAILURE_BELOW_RANDOM_DB = 10.0
    # Their mean SINR then varies by far less than those 10 dB.
    _RANDOM_DESIGNS = 32

    name = "radar"
    title = "Radar SINR"
    label = "SINR"
    unit = "dB"
    key = "sinr_db"
    failure_note = f"A failure scores {FAILURE_BELOW_RANDOM_DB:g} dB below random phases, never its own SINR."
    compiled = True
    bound_module = "risdfrc.optimal.bound.upper_bound"

    def score(self, metrics: "Metrics") -> float:
        """Return the radar SINR in dB."""
        return metrics.sinr_db

    def failure_score(self, instances: Sequence["Instance"]) -> float:
        """Return 10 dB less than the mean SINR of random phases, with the clutter."""
        from risdfrc.metrics import random_design_metrics  # That module imports this one.

        count = max(self._RANDOM_DESIGNS // len(instances), 1)
        scores = [self.score(metrics) for metrics in random_design_metrics(instances, count)]
        return sum(scores) / len(scores) - self.FAILURE_BELOW_RANDOM_DB

    def bound(self, instance: "Instance") -> float:
        """Return ``upper_bound_db``."""
        return import_module(self.bound_module).upper_bound_db(instance)


RADAR_SINR = RadarSinr()
OBJECTIVES: dict[str, Objective] = {RADAR_SINR.name: RADAR_SINR}


def checked_objective(name: str, value: Any) -> str | Objective:
    """Return a built-in objective's name, or another ``Objective`` as it is."""
    if isinstance(value, Objective):
        return value
    return checked_choice(name, value, OBJECTIVES)


def objective_of(physics: "Physics") -> Objective:
    """Return the objective of an instance or a scenario."""
    if isinstance(physics.objective, Objective):
        return physics.objective
    return OBJECTIVES[physics.objective]
