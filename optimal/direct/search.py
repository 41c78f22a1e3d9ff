"""The moves of the direct solver, each from one candidate design to another."""

import time
from dataclasses import dataclass

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.instance import Instance
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.problem import new_signals
from risdfrc.kernels.radar import decibels
from risdfrc.kernels.surface import set_surface
from risdfrc.optimal.direct.descent import descend
from risdfrc.optimal.direct.element_search import sweep_elements
from risdfrc.optimal.direct.lagrangian import Lagrangian, new_lagrangian
from risdfrc.optimal.precoder import steer

# A descent's first QoS weight, its L-BFGS steps between dual steps, and the residual that ends it.
_ROUGH = (2.0, 15, 5e-3)
_FINE = (8.0, 60, 1e-4)
_SHAKE_RAD = (0.2, 2.0)
_MEND_ONLY = (1.0, 0, np.inf)
_MAX_SWEEPS = 12
_SWEEP_WEIGHT = 0.05


@dataclass(frozen=True)
class Candidate:
    """A mended design."""

    phases: np.ndarray
    """(ML + N,)."""
    terms: Lagrangian
    slot_values: np.ndarray
    """(L,): each slot's energy on the target, or −1 where it is violated."""
    sinr: float
    violated_slots: int
    design: Design

    @property
    def rank(self) -> tuple[int, float]:
        """What makes one candidate better than another."""
        return -self.violated_slots, self.sinr


class Search:
    """One run's problem, random stream and clock, and the best candidate so far."""

    def __init__(self, instance: Instance, seed: int, time_budget_s: float | None = None) -> None:
        self._deadline = time.perf_counter() + (np.inf if time_budget_s is None else time_budget_s)
        self.instance, self.problem, self.generator = instance, pack(instance), np.random.default_rng(seed)
        self._signals = new_signals(self.problem)
        self._first = self._signals.waveform.size
        self._best: list[Candidate] = []
        self._steps = 0
        # With phase levels, the surface is first optimised as if it had none.
        self._unquantised = self.problem._replace(model=self.problem.model.copy())
        self._unquantised.model["phase_levels"] = 0

    @property
    def out_of_time(self) -> bool:
        """Whether the time budget is spent."""
        return time.perf_counter() > self._deadline

    def answer(self) -> Answer:
        """Return the best design so far."""
        history = tuple(decibels(candidate.sinr) for candidate in self._best)
        return Answer(self._best[-1].design, self._steps, "time budget" if self.out_of_time else "converged", history)

    def surface_of(self, candidate: Candidate) -> np.ndarray:
        """Return a candidate's N phases."""
        return candidate.phases[self._first :]

    def keep(self, design: Design) -> None:
        """Count a given design, mended, among the candidates, so that the answer is never worse."""
        surface = np.angle(design.reflection)
        self._aim(surface, False)
        phases = np.r_[np.angle(design.waveform).ravel(), surface]
        self._descend(phases, new_lagrangian(self._signals), False, _MEND_ONLY)

    def start(self, surface: np.ndarray, free: bool, waveform: np.ndarray | None = None) -> Candidate:
        """Descend roughly from a surface, ``free`` to move or not, and a waveform, by default the target's beam."""
        self._aim(surface, free)
        phases = np.r_[np.angle(self._signals.waveform if waveform is None else waveform).ravel(), surface]
        return self._descend(phases, new_lagrangian(self._signals), free, _ROUGH)

    def polish(self, candidate: Candidate, free: bool) -> Candidate:
        """Descend to convergence."""
        polished = self._descend(candidate.phases, candidate.terms, free, _FINE)
        return max(polished, candidate, key=lambda each: each.rank)

    def cross_slots(self, candidate: Candidate, free: bool, rounds: int) -> Candidate:
        """Solve the waveform anew from other turns of the slots, and keep the best of each slot.

        Under a fixed surface the slots barely interact, and each has local optima of its own. Crossing finds the best
        of all of them at once, which restarts of the whole would need exponential luck for.
        """
        if self.instance.qos == "none":
            return candidate
        surface, samples = self.surface_of(candidate), self.instance.samples
        phases, values = candidate.phases.copy(), candidate.slot_values.copy()
        terms = candidate.terms._replace(multipliers=candidate.terms.multipliers.copy())
        waveform = phases[: self._first].reshape(-1, samples)
        offset = self.generator.random(samples)
        for turn in range(rounds):
            if self.out_of_time:
                break
            self._aim(surface, free)
            start = np.angle(self._signals.waveform) + 2 * np.pi * (turn + offset) / rounds
            start += self.generator.normal(0, self.generator.uniform(*_SHAKE_RAD, samples), start.shape)
            fresh = terms._replace(multipliers=np.zeros_like(terms.multipliers))
            other = self._descend(np.r_[start.ravel(), surface], fresh, False, _ROUGH, relaxed=free)
            better = other.slot_values > values
            waveform[:, better] = other.phases[: self._first].reshape(-1, samples)[:, better]
            terms.multipliers[:, better], values[better] = other.terms.multipliers[:, better], other.slot_values[better]
        crossed = self._descend(phases, terms, False, _MEND_ONLY, relaxed=free)
        return max(crossed, candidate, key=lambda each: each.rank)

    def search_elements(self, candidate: Candidate, levels: int) -> Candidate:
        """Alternate sweeps of the surface over a grid with descents of the waveform; return the best on the grid."""
        found = []
        for _ in range(_MAX_SWEEPS):
            phases = candidate.phases.copy()
            self._signals.waveform[:] = candidate.design.waveform / self.instance.amplitude
            surface = phases[self._first :]
            moved = sweep_elements(self.problem, self._signals, candidate.terms, _SWEEP_WEIGHT, surface, levels)
            found.append(candidate := self._descend(phases, candidate.terms, False, _ROUGH))
            if not moved or self.out_of_time:
                break
        return max(found, key=lambda each: each.rank)

    def finish_waveform(self, candidate: Candidate, rounds: int) -> Candidate:
        """Make the best waveform for a candidate's surface."""
        return self.polish(self.cross_slots(candidate, False, rounds), False)

    def _aim(self, surface: np.ndarray, relaxed: bool) -> None:
        set_surface(self._unquantised if relaxed else self.problem, self._signals, np.ascontiguousarray(surface))
        update_links(self.problem, self._signals)
        steer(self.problem, self._signals)

    def _descend(
        self, phases: np.ndarray, terms: Lagrangian, free: bool, effort: tuple[float, int, float], relaxed: bool = False
    ) -> Candidate:
        problem, signals = self._unquantised if free or relaxed else self.problem, self._signals
        phases, terms = phases.copy(), terms._replace(multipliers=terms.multipliers.copy())
        sinr, violated, steps = descend(problem, signals, terms, phases, free, *effort)
        values = np.where(violated, -1.0, np.abs(signals.received[0]) ** 2)
        candidate = Candidate(phases, terms, values, sinr, int(violated.sum()), unpack_design(self.instance, signals))
        self._steps += steps
        if problem is self.problem or self.instance.phase_bits is None:
            self._best.append(max([*self._best[-1:], candidate], key=lambda each: each.rank))
        return candidate
