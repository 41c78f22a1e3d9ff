"""The direct solver for symbol-level precoding."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from risdfrc.design import Design, SolverOutput, check_fits
from risdfrc.errors import InputError, checked_flag, checked_float, checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, new_signals, power
from risdfrc.kernels.compiled import inner_kernel, kernel
from risdfrc.kernels.links import clear_gradients, transmit, update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.radar import add_sinr_gradient, decibels, radar_sinr
from risdfrc.kernels.surface import coefficient, phase_gradients, read_waveform_phases, set_reflection, set_waveform
from risdfrc.kernels.symbol_qos import add_user_gradients, qos_residual
from risdfrc.kernels.symbol_repair import repair_waveform
from risdfrc.optimal.direct.lbfgs import advance, new_lbfgs, restart
from risdfrc.optimal.initialisation import round_trip_optima
from risdfrc.optimal.precoders import steer


class Lagrangian(NamedTuple):
    """The QoS terms of the objective, and room for its derivatives."""

    multipliers: np.ndarray
    """(K, L), complex."""
    scales: np.ndarray
    """(K,): each user's reach at the start, which makes its residuals of order one."""
    slopes: np.ndarray
    """(2, ML + N)."""


@kernel
def new_lagrangian(signals: Signals) -> Lagrangian:
    """Return zero multipliers, for signals whose links are up to date."""
    multipliers = np.zeros((len(signals.user_rms), signals.waveform.shape[1]), np.complex128)
    return Lagrangian(
        multipliers, signals.user_rms.copy(), np.zeros((2, signals.waveform.size + signals.reflection.shape[1]))
    )


@inner_kernel
def objective(problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float) -> tuple[float, float]:
    """Return the objective and the SINR of propagated signals, and set the users' ``received_gradient``.

    The factor ML/2 gives each waveform phase a curvature near one, like that of a QoS term of weight one.
    """
    model, sinr = problem.model[0], radar_sinr(signals)
    value = -signals.waveform.size / 2 * np.log(sinr)
    for user in range(0 if model.qos == NO_QOS else len(terms.scales)):
        link, scale = model.echoes + user, terms.scales[user]
        shift, stiffness = scale / weight, weight / scale**2
        for slot in range(signals.waveform.shape[1]):
            point = signals.received[link, slot] + shift * terms.multipliers[user, slot]
            miss = qos_residual(point, model, problem.radii[user], 0.0)
            value += stiffness / 2 * power(miss)
            signals.received_gradient[link, slot] = stiffness * miss
    return value, sinr


@inner_kernel
def value_and_slopes(
    problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float, phases: np.ndarray, surface: bool
) -> float:
    """Return the objective at ``phases`` and set ``terms.slopes[1]`` to its gradient. The surface may be held."""
    set_waveform(signals, phases)
    if surface:
        set_reflection(problem, signals, phases[signals.waveform.size :])
        update_links(problem, signals)
    transmit(problem, signals)
    value, sinr = objective(problem, signals, terms, weight)
    clear_gradients(signals)
    add_sinr_gradient(problem, signals, -signals.waveform.size / 2 / sinr, surface)
    if problem.model[0].qos != NO_QOS:
        add_user_gradients(problem, signals, surface)
    phase_gradients(problem, signals, phases, terms.slopes)
    return value


@inner_kernel
def update_multipliers(problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float) -> float:
    """Take the dual step for propagated signals; return the largest residual, as a share of the user's reach."""
    objective(problem, signals, terms, weight)
    residual, model = 0.0, problem.model[0]
    for user in range(0 if model.qos == NO_QOS else len(terms.scales)):
        for slot in range(signals.waveform.shape[1]):
            multiplier = terms.scales[user] * signals.received_gradient[model.echoes + user, slot]
            residual = max(residual, power(multiplier - terms.multipliers[user, slot]))
            terms.multipliers[user, slot] = multiplier
    return np.sqrt(residual) / weight


_MAX_DUAL_STEPS = 16
_WEIGHT_GROWTH = 1.6
_MENDING_ROUNDS = 6


@kernel
def descend(
    problem: ProblemArrays,
    signals: Signals,
    terms: Lagrangian,
    phases: np.ndarray,
    surface: bool,
    weight: float,
    steps_each: int,
    tolerance: float,
) -> tuple[float, np.ndarray, int]:
    """Descend from ``phases``, in place, and mend the end point, which the signals then hold.

    Return its SINR, which of its slots are still violated, and the L-BFGS steps taken. ``weight`` is the first QoS
    weight, and ``tolerance`` the residual that ends the dual steps, as a share of a user's reach.
    """
    first = signals.waveform.size
    size = len(phases) if surface else first
    search = new_lbfgs(phases, size)
    for i in range(first, size):
        search.inverse_diagonal[i] = (size - first) / first * (1 + weight)
    set_waveform(signals, phases)
    set_reflection(problem, signals, phases[first:])
    update_links(problem, signals)
    steps = 0
    for dual_step in range(_MAX_DUAL_STEPS if steps_each else 0):
        restart(search, 1 / (1 + weight))
        going = True
        while going:
            value = value_and_slopes(problem, signals, terms, weight, search.trial, size > first)
            going = advance(search, value, terms.slopes[1], steps_each, 1e-8 * size)
        taken = search.state[0].taken
        steps += taken
        if update_multipliers(problem, signals, terms, weight) < tolerance and (dual_step > 1 or taken < steps_each):
            break
        weight *= _WEIGHT_GROWTH
    violated = repair_waveform(problem, signals, _MENDING_ROUNDS)
    read_waveform_phases(signals, phases)
    transmit(problem, signals)
    return radar_sinr(signals), violated, steps


@inner_kernel
def set_element(problem: ProblemArrays, signals: Signals, n: int, value: complex) -> None:
    """Change one coefficient, and the rows and returns with it."""
    change = value - complex(signals.reflection[0, n], signals.reflection[1, n])
    signals.reflection[0, n], signals.reflection[1, n] = value.real, value.imag
    model = problem.model[0]
    for link in range(len(signals.rows)):
        row = complex(problem.ris_rows[0, link, n], problem.ris_rows[1, link, n])
        for m in range(signals.rows.shape[1]):
            path = row * complex(problem.bs_to_ris[0, m, n], problem.bs_to_ris[1, m, n])
            signals.rows[link, m] += path * change
            if link < model.echoes:
                signals.returns[link, m] += (path if model.reciprocal else path.conjugate()) * change


@kernel
def sweep_elements(
    problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float, phases: np.ndarray, levels: int
) -> int:
    """Give each of the N ``phases`` in turn its best of ``levels``, under the signals' waveform; return how many moved.

    The measure is the direct solver's objective, so the users' multipliers price the harm to their symbols.
    """
    set_reflection(problem, signals, phases)
    update_links(problem, signals)
    moved = 0
    for n in range(len(phases)):
        best_phase, least = phases[n], np.inf
        for level in range(levels):
            phase = 2 * np.pi * level / levels
            set_element(problem, signals, n, coefficient(phase, problem.model[0]))
            transmit(problem, signals)
            value = objective(problem, signals, terms, weight)[0]
            if value < least:
                best_phase, least = phase, value
        moved += np.cos(best_phase - phases[n]) < 1 - 1e-9
        phases[n] = best_phase
        set_element(problem, signals, n, coefficient(best_phase, problem.model[0]))
    return moved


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


class SymbolLevelSearch:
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

    def answer(self) -> SolverOutput:
        """Return the best design so far."""
        history = tuple(decibels(candidate.sinr) for candidate in self._best)
        return SolverOutput(
            self._best[-1].design, self._steps, "time budget" if self.out_of_time else "converged", history
        )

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
        set_reflection(self._unquantised if relaxed else self.problem, self._signals, np.ascontiguousarray(surface))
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


_CROSSINGS = 3
_ROUNDING_OFFSETS = 3


def solve_direct(
    instance: Instance,
    seed: int = 0,
    *,
    restarts: int = 4,
    warm_start: Design | None = None,
    fixed_ris: bool = False,
    time_budget_s: float | None = None,
) -> SolverOutput:
    """Maximise log SINR over the phases, with an augmented Lagrangian on the QoS sets.

    ``restarts`` is the number of starts: ``warm_start`` if given, then the local optima of the round-trip gain, best
    first, then the best design so far with its surface shaken. ``fixed_ris`` holds the surface of ``warm_start``.
    ``time_budget_s`` is checked between descents, and the first always runs.
    """
    restarts = checked_int("restarts", restarts, 1, 1e6)
    budget = None if time_budget_s is None else checked_float("time_budget_s", time_budget_s, 0, 1e9)
    if warm_start is not None:
        check_fits(instance, warm_start)
    if checked_flag("fixed_ris", fixed_ris) and warm_start is None:
        raise InputError("fixed_ris holds the surface of warm_start, so it needs one")
    search = SymbolLevelSearch(instance, seed, budget)
    if warm_start is not None:
        search.keep(warm_start)
    if fixed_ris or instance.ris_elements == 0:
        surface = np.empty(0) if warm_start is None else np.angle(warm_start.reflection)
        candidates = [search.start(surface, False, warm_start.waveform)] if warm_start else []
        best = max([*candidates, search.start(surface, False)], key=lambda each: each.rank)
        search.finish_waveform(best, _CROSSINGS * restarts)
        return search.answer()
    found: list[Candidate] = []
    for surface, waveform in _starts(search, warm_start, found):
        candidate = search.start(surface, True, waveform)
        found.append(search.polish(search.cross_slots(candidate, True, _CROSSINGS), True))
        if instance.phase_bits is not None:
            _quantise(search, found[-1], 2**instance.phase_bits)
        if len(found) == restarts or search.out_of_time:
            break
    return search.answer()


def _starts(
    search: SymbolLevelSearch, warm_start: Design | None, found: list[Candidate]
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    if warm_start is not None:
        yield np.angle(warm_start.reflection), warm_start.waveform
    for surface in round_trip_optima(search.problem, search.generator)[:3]:
        yield surface, None
    while True:
        best = max(found, key=lambda each: each.rank)
        surface = search.surface_of(best)
        yield surface + search.generator.normal(0, 0.7, len(surface)), best.design.waveform


def _quantise(search: SymbolLevelSearch, relaxed: Candidate, levels: int) -> None:
    """Round a continuous surface to the levels at several common offsets, and search the grid from each."""
    surface, waveform = search.surface_of(relaxed), relaxed.design.waveform
    found = []
    for offset in np.fft.fftfreq(_ROUNDING_OFFSETS) * 2 * np.pi / levels:
        found.append(search.search_elements(search.start(surface + offset, False, waveform), levels))
        if search.out_of_time:
            break
    search.finish_waveform(max(found, key=lambda each: each.rank), _CROSSINGS)
