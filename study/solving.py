"""The path that every method takes: it sees what is known, is repaired, and is scored on the truth."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.feasibility import repair
from risdfrc.instance import Instance
from risdfrc.metrics import Metrics, evaluate

# Moduli are grossly wrong if this share of them is off by more than this factor.
_GROSS_SHARE, _GROSS_FACTOR = 0.25, 1.5


class Solver(Protocol):
    """From what is known of an instance, and a seed, to an answer."""

    def __call__(self, instance: Instance, seed: int, /) -> Answer: ...


class Tracker(Protocol):
    """From what is known of an episode's pulses, and a seed, to a design for each pulse after the first."""

    def __call__(self, pulses: Sequence[Instance], seed: int, /) -> list[Design]: ...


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
    raw_design: Design | None = None
    """As the method left it."""

    @property
    def sinr_db(self) -> float | None:
        """The SINR to report: None for an infeasible design."""
        return self.metrics.sinr_db if self.metrics.feasible else None


def _grossly_off(values: np.ndarray, least: float, most: float) -> bool:
    moduli = np.abs(values)
    off = (moduli < least / _GROSS_FACTOR) | (moduli > most * _GROSS_FACTOR)
    return np.count_nonzero(off) > _GROSS_SHARE * off.size


def _power_notes(instance: Instance, precoder: np.ndarray) -> list[str]:
    """Name a precoder in other units than √W, such as one normalised to unit power."""
    full_norm = instance.amplitude * np.sqrt(instance.antennas)
    norm = np.linalg.norm(precoder)
    if norm < full_norm / _GROSS_FACTOR:
        return ["some precoders use under half of the power budget (give W in sqrt(watts), with sum |W|^2 = P)"]
    if norm > full_norm * _GROSS_FACTOR:
        return ["some precoders use over twice the power budget, and repair scales them down"]
    return []


def _moduli_notes(instance: Instance, design: Design) -> list[str]:
    """Name what repair would hide, such as angles in place of coefficients."""
    notes = []
    if instance.precoding == "linear":
        notes += _power_notes(instance, design.waveform)
    elif _grossly_off(design.waveform, instance.amplitude, instance.amplitude):
        notes.append("the waveform's moduli are far from sqrt(P/M), and repair keeps only its phases")
    if _grossly_off(design.reflection, instance.min_amplitude, 1):
        notes.append("the reflection's moduli are far from 1, and repair keeps only its phases (give exp(1j*angle))")
    return notes


def judge(instance: Instance, answer: Answer, seconds: float) -> Result:
    """Repair and score an answer that took ``seconds``."""
    started = time.perf_counter()
    design = repair(instance, answer.design)
    seconds += time.perf_counter() - started
    metrics, reason = evaluate(instance, design), answer.stop_reason
    if not metrics.feasible:
        reason = f"infeasible; {reason}" if reason.startswith("subproblem") else "infeasible"
    raw = evaluate(instance, answer.design)
    note = "; ".join(filter(None, [answer.note, *_moduli_notes(instance, answer.design)]))
    return Result(design, metrics, raw, seconds, answer.iterations, reason, answer.history, note, answer.design)


def run_solver(solver: Solver, instance: Instance, seed: int) -> Result:
    """Time a solver on what is known of the instance, and judge its answer."""
    known = instance.as_known()
    started = time.perf_counter()
    answer = solver(known, seed)
    return judge(instance, answer, time.perf_counter() - started)
