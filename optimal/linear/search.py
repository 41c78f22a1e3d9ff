"""The moves of the direct solver, each from one candidate design to another."""

import time
from dataclasses import dataclass

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.instance import Instance
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack, unpack_design, waveform_unit
from risdfrc.kernels.problem import Problem, new_signals
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import set_surface
from risdfrc.linear.gradients import set_precoder
from risdfrc.linear.nearest import ARRIVED
from risdfrc.linear.restoring import restore_precoder
from risdfrc.linear.users import TINY, bits, shortfall, user_sinr
from risdfrc.optimal.linear.descent import descend
from risdfrc.optimal.linear.element_search import sweep_elements
from risdfrc.optimal.linear.lagrangian import Lagrangian, new_lagrangian
from risdfrc.optimal.linear.precoder import precode

Effort = tuple[float, int, float, int]
"""A descent's first QoS weight, its L-BFGS steps between dual steps, the residual that ends it, and its dual steps."""
ROUGH = (8.0, 15, 3e-3, 3)
MEDIUM = (15.0, 25, 1e-3, 4)
FINE = (30.0, 60, 1e-5, 16)
# A stream or a share that starts at zero has no gradient, and would stay there.
_NUDGE = 0.03
# A last descent that still misses this share of the needed rate has run out of dual steps.
_UNSETTLED = 1e-2
_MAX_SWEEPS = 12
_SWEEP_WEIGHT = 0.5


@dataclass(frozen=True)
class Candidate:
    """Where a descent ended, before repair."""

    numbers: np.ndarray
    """(2MS + K + N,)."""
    terms: Lagrangian
    cost: float
    """An estimate of −log SINR once the QoS holds."""


def cheapest(candidates: list[Candidate], count: int = 1) -> list[Candidate]:
    """Return the ``count`` candidates of the least cost."""
    return sorted(candidates, key=lambda each: each.cost)[:count]


class Search:
    """One run's problem, random stream and clock, and the best repaired design so far."""

    def __init__(self, instance: Instance, seed: int, time_budget_s: float | None = None, streams: int = 0) -> None:
        self._deadline = time.perf_counter() + (np.inf if time_budget_s is None else time_budget_s)
        self.instance, self.problem, self.generator = instance, pack(instance, streams), np.random.default_rng(seed)
        self._signals = new_signals(self.problem)
        self._first_phase = 2 * self._signals.waveform.size + instance.users
        # Each is minus the missing share of the users' rate, the SINR in dB, and the design.
        self._best: list[tuple[float, float, Design]] = []
        self._steps = 0
        self._settled = True
        # With phase levels, the surface is first optimised as if it had none.
        self._unquantised = self.problem._replace(model=self.problem.model.copy())
        self._unquantised.model["phase_levels"] = 0

    @property
    def out_of_time(self) -> bool:
        """Whether the time budget is spent."""
        return time.perf_counter() > self._deadline

    def answer(self) -> Answer:
        """Return the best design so far."""
        history = tuple(sinr_db for _, sinr_db, _ in self._best)
        reason = "converged" if self._settled else "iteration limit"
        return Answer(self._best[-1][2], self._steps, "time budget" if self.out_of_time else reason, history)

    def surface_of(self, candidate: Candidate) -> np.ndarray:
        """Return a candidate's N phases."""
        return candidate.numbers[self._first_phase :]

    def keep(self, design: Design) -> None:
        """Count a given design, repaired, among the answers, so that the last is never worse."""
        self._place(self.problem, np.angle(design.reflection), design.waveform)
        self._judge()

    def start(
        self, surface: np.ndarray, free: bool, precoder: np.ndarray | None = None, dropped: int = -1
    ) -> Candidate:
        """Descend roughly from a surface, ``free`` to move or not, and a precoder, by default zero forcing.

        The user ``dropped`` starts with no stream and no share of the sum rate.
        """
        return self.descend(self._first_point(surface, free, precoder, dropped, for_good=False), free, ROUGH)

    def start_without(self, user: int, surface: np.ndarray, free: bool) -> Candidate:
        """Descend roughly with a user left out for good: at exactly zero, its share of the sum rate has no slope."""
        return self.descend(self._first_point(surface, free, None, user, for_good=True), free, ROUGH)

    def _first_point(
        self, surface: np.ndarray, free: bool, precoder: np.ndarray | None, dropped: int, for_good: bool
    ) -> Candidate:
        signals, users = self._signals, self.instance.users
        self._place(self._unquantised if free else self.problem, surface, precoder)
        rates = np.array([bits(user_sinr(signals, user)) for user in range(users)])
        if dropped >= 0:
            rates[dropped] = signals.waveform[:, dropped] = 0
        parts = []
        for part in (signals.waveform.view(float).ravel(), np.sqrt(rates)):
            noise = self.generator.normal(0, _NUDGE / len(part) ** 0.5, len(part))
            moved = part / (np.linalg.norm(part) + TINY) + noise
            parts.append(moved / np.linalg.norm(moved))
        if for_good:
            parts[1][dropped] = 0
        numbers = np.concatenate([parts[0], parts[1] * users**0.5, surface])
        return Candidate(numbers, new_lagrangian(self.problem, signals), np.inf)

    def descend(self, candidate: Candidate, free: bool, effort: Effort) -> Candidate:
        """Descend further."""
        problem = self._unquantised if free else self.problem
        numbers, terms = candidate.numbers.copy(), Lagrangian(*(array.copy() for array in candidate.terms))
        self._set_surface(problem, numbers[self._first_phase :])
        cost, steps = descend(problem, self._signals, terms, numbers, free, *effort)
        self._steps += steps
        return Candidate(numbers, terms, cost)

    def finish(self, candidate: Candidate, free: bool) -> Candidate:
        """Descend to convergence, and count the end among the answers, on the surface that the hardware makes."""
        candidate = self.descend(candidate, free, FINE)
        settled = shortfall(self.problem, self._signals, ARRIVED)[1] < _UNSETTLED
        self._set_surface(self.problem, self.surface_of(candidate))
        if self._judge():
            self._settled = settled
        return candidate

    def search_elements(self, candidate: Candidate, levels: int) -> Candidate:
        """Alternate sweeps of the surface over a grid with descents of the precoder; return the best on the grid."""
        found = []
        for _ in range(_MAX_SWEEPS):
            swept = Candidate(candidate.numbers.copy(), candidate.terms, np.inf)
            surface = self.surface_of(swept)
            self._set_surface(self.problem, surface)
            set_precoder(self._signals, swept.numbers)
            moved = sweep_elements(self.problem, self._signals, swept.terms, _SWEEP_WEIGHT, surface, levels)
            found.append(candidate := self.descend(swept, False, MEDIUM))
            if not moved or self.out_of_time:
                break
        return cheapest(found)[0]

    def _set_surface(self, problem: Problem, surface: np.ndarray) -> None:
        set_surface(problem, self._signals, np.ascontiguousarray(surface))
        update_links(problem, self._signals)

    def _place(self, problem: Problem, surface: np.ndarray, precoder: np.ndarray | None) -> None:
        self._set_surface(problem, surface)
        if precoder is None:
            precode(problem, self._signals)
        else:
            self._signals.waveform[:] = 0
            unit = waveform_unit(self.instance, self.instance.antennas)
            self._signals.waveform[:, : precoder.shape[1]] = precoder / unit
            restore_precoder(problem, self._signals)

    def _judge(self) -> bool:
        """Repair the signals' design and count it among the answers; return whether it is the best."""
        signals = self._signals
        restore_precoder(self.problem, signals)
        rank = (-shortfall(self.problem, signals, ARRIVED)[1], decibels(radar_sinr(signals)))
        found = (*rank, unpack_design(self.instance, signals))
        self._best.append(max([*self._best[-1:], found], key=lambda each: each[:2]))
        return self._best[-1] is found
