"""What depends on the signal model: the methods that exist, and the reference that the others are measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from risdfrc.instance import Instance
from risdfrc.physics import Physics

ALGORITHMS = ("ppo", "sac", "td3")
Stop = Literal["steps", "max_iterations", "time_budget_s"]
"""How a method is stopped early: after any step of the episode that it plays, or by the option of this name."""


@dataclass(frozen=True)
class Entry:
    """Where a solver is. The module is named and not imported, so that a method loads only its own libraries."""

    module: str
    function: str
    options: dict[str, Any] = field(default_factory=dict)
    stop: Stop | None = None


@dataclass(frozen=True, eq=False)
class SignalModel:
    """The methods for one kind of precoding."""

    name: str
    metrics: tuple[str, ...]
    """Its values of ``qos``. An agent that was trained for the first stands in where none fits better."""
    always: tuple[str, ...]
    """The methods in every table, the reference first."""
    solvers: dict[str, Entry]
    agents: tuple[str, ...]
    """An algorithm, whose shipped weights are chosen by the task, or the full name of one set of weights."""
    too_large: dict[str, str] = field(default_factory=dict)
    """The methods that cannot take a suite's sizes, each with the reason."""

    @property
    def reference(self) -> str:
        """The method that gaps and wins are counted against."""
        return self.always[0]

    @property
    def label(self) -> str:
        """The reference's name in headings."""
        return self.reference.upper()


SYMBOL_LEVEL = SignalModel(
    name="symbol-level",
    metrics=("ci", "mmse", "zf", "none"),
    always=("admm-mm", "direct", "gradient"),
    solvers={
        "direct": Entry("risdfrc.optimal.direct.symbol_level", "solve_direct", stop="time_budget_s"),
        "admm-mm": Entry("risdfrc.optimal.admm_mm.algorithm", "solve_admm", stop="max_iterations"),
        "admm-mm-paper": Entry(
            "risdfrc.optimal.admm_mm.algorithm", "solve_admm", {"start": "authors"}, "max_iterations"
        ),
        "gradient": Entry("risdfrc.baselines.gradient_rule", "solve_gradient", stop="steps"),
        "aim": Entry("risdfrc.baselines.naive", "solve_aim"),
        "greedy-phase": Entry("risdfrc.baselines.naive", "solve_greedy_phase"),
        "random-phase": Entry("risdfrc.baselines.naive", "solve_random_phase"),
        "no-ris": Entry("risdfrc.baselines.naive", "solve_no_ris"),
        "random-action": Entry("risdfrc.baselines.naive", "solve_random_action", stop="steps"),
    },
    agents=(*ALGORITHMS, "ppo-channels"),
)
LINEAR = SignalModel(
    name="linear",
    metrics=("sinr", "rate", "none"),
    always=("ao", "direct", "gradient"),
    solvers={
        "direct": Entry("risdfrc.optimal.direct.linear", "solve_direct_linear", stop="time_budget_s"),
        "ao": Entry("risdfrc.optimal.ao", "solve_ao", stop="max_iterations"),
        "gradient": Entry("risdfrc.baselines.gradient_rule", "solve_gradient_linear", stop="steps"),
        "aim": Entry("risdfrc.baselines.naive", "solve_aim_linear"),
        "greedy-phase": Entry("risdfrc.baselines.naive", "solve_greedy_phase_linear"),
        "random-phase": Entry("risdfrc.baselines.naive", "solve_random_phase_linear"),
        "no-ris": Entry("risdfrc.baselines.naive", "solve_no_ris_linear"),
        "random-action": Entry("risdfrc.baselines.naive", "solve_random_action", stop="steps"),
    },
    agents=("ppo",),
)
MODELS = (SYMBOL_LEVEL, LINEAR)


def signal_model(problem: Physics) -> SignalModel:
    """Return the signal model of an instance or a scenario."""
    return LINEAR if problem.precoding == "linear" else SYMBOL_LEVEL


def model_for(instances: Sequence[Instance]) -> SignalModel:
    """Return the signal model of these instances, without ``ao`` if one is too large for it: ``direct`` then leads."""
    model = signal_model(instances[0])
    if model is not LINEAR:
        return model
    from risdfrc.optimal.ao import MAX_DIMENSIONS  # Slow to import.

    size = max(min(each.antennas, 1 + each.clutter_sources + each.users) for each in instances)
    if size <= MAX_DIMENSIONS:
        return model
    reason = f"its semidefinite program would have {size} dimensions, above the limit of {MAX_DIMENSIONS}"
    return replace(
        model,
        always=tuple(name for name in model.always if name != "ao"),
        solvers={name: entry for name, entry in model.solvers.items() if name != "ao"},
        too_large={"ao": reason},
    )
