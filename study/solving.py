"""The path that every method takes: it sees what is known, is repaired, and is scored on the truth."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from risdfrc.design import Answer, Design
from risdfrc.errors import InputError
from risdfrc.feasibility import repair
from risdfrc.instance import Instance
from risdfrc.metrics import Metrics, evaluate

Solver = Callable[[Instance, int], Answer]
"""From what is known of an instance, and a seed, to an answer."""


@dataclass(frozen=True, eq=False)
class Result:
    """What ``solve`` returns for every method."""

    design: Design
    """After repair."""
    metrics: Metrics
    """Of the repaired design."""
    raw_metrics: Metrics
    """Of the design as the method left it."""
    seconds: float
    """For the method and the repair."""
    iterations: int
    stop_reason: str
    """The method's own reason, or "infeasible" if the repaired design misses the QoS."""
    history: tuple[float, ...]
    """The SINR in dB after each iteration, on the known channels."""
    note: str
    """What a reader of the score should know, such as an effect that the method cannot model."""

    @property
    def sinr_db(self) -> float | None:
        """The SINR to report: None for an infeasible design."""
        return self.metrics.sinr_db if self.metrics.feasible else None


def judge(instance: Instance, answer: Answer, seconds: float) -> Result:
    """Repair and score an answer that took ``seconds``."""
    started = time.perf_counter()
    design = repair(instance, answer.design)
    seconds += time.perf_counter() - started
    metrics, reason = evaluate(instance, design), answer.stop_reason
    if not metrics.feasible:
        reason = f"infeasible; {reason}" if reason.startswith("subproblem") else "infeasible"
    raw = evaluate(instance, answer.design)
    return Result(design, metrics, raw, seconds, answer.iterations, reason, answer.history, answer.note)


def run_solver(solver: Solver, instance: Instance, seed: int) -> Result:
    """Time a solver on what is known of the instance, and judge its answer."""
    if not isinstance(instance, Instance):
        raise InputError(f"expected a risdfrc.Instance, such as Scenario().draw(0), not {type(instance).__name__}")
    known = instance.as_known()
    started = time.perf_counter()
    answer = solver(known, seed)
    return judge(instance, answer, time.perf_counter() - started)
