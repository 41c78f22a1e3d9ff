"""The direct solver for linear precoding."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from risdfrc.design import Design, SolverOutput, check_fits
from risdfrc.errors import InputError, checked_flag, checked_float, checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import ProblemArrays, Signals, fill, new_signals
from risdfrc.kernels.compiled import kernel
from risdfrc.kernels.linear_qos import TINY, bits, set_precoder, shortfall, user_sinr
from risdfrc.kernels.linear_repair import REPAIR_TOLERANCE, repair_precoder
from risdfrc.kernels.links import transmit, update_links
from risdfrc.kernels.packing import pack, unpack_design, waveform_unit
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import coefficient, set_reflection
from risdfrc.optimal.direct.lbfgs import advance, new_lbfgs, restart
from risdfrc.optimal.direct.linear_lagrangian import (
    Lagrangian,
    multiplier_energy,
    new_lagrangian,
    objective,
    update_multipliers,
    value_and_slopes,
)
from risdfrc.optimal.direct.symbol_level import set_element
from risdfrc.optimal.initialisation import round_trip_start
from risdfrc.optimal.precoders import zero_force
from risdfrc.signal_model import signal_model

_WEIGHT_GROWTH = 1.4
# A share's inverse curvature, against that of W's numbers.
_SHARE_SOFTNESS = 16.0
# A step that promises less than this share of the tolerance is not taken.
_FLAT = 0.03


@kernel
def descend(
    problem: ProblemArrays,
    signals: Signals,
    terms: Lagrangian,
    numbers: np.ndarray,
    surface: bool,
    weight: float,
    steps_each: int,
    tolerance: float,
    dual_steps: int,
) -> tuple[float, int]:
    """Descend from ``numbers``, in place, with links that are up to date; return the objective and the steps taken.

    The signals then hold the end point. The objective is an estimate of −log SINR once the QoS holds. ``weight`` is the
    first QoS weight, and ``tolerance`` the residual that ends the dual steps, as a share of a user's reach.
    """
    shares = 2 * signals.waveform.size
    phases = shares + len(terms.scales)
    search, steps = new_lbfgs(numbers, len(numbers) if surface else phases), 0
    estimate = np.inf
    for dual_step in range(dual_steps):
        fill(search.inverse_diagonal[shares:phases], _SHARE_SOFTNESS)
        fill(search.inverse_diagonal[phases:], (len(numbers) - phases) * (0.5 + weight / 20))
        restart(search, 1 / (2 + weight))
        going = True
        while going:
            value = value_and_slopes(problem, signals, terms, weight, search.trial, surface)
            going = advance(search, value, terms.slopes[1], steps_each, _FLAT * tolerance)
        steps += search.state[0].taken
        estimate = search.state[0].value - multiplier_energy(terms) / (2 * weight)
        if update_multipliers(terms, weight) < tolerance and (dual_step > 1 or search.state[0].taken < steps_each):
            break
        weight *= _WEIGHT_GROWTH
    return estimate, steps


@kernel
def sweep_elements(
    problem: ProblemArrays, signals: Signals, terms: Lagrangian, weight: float, phases: np.ndarray, levels: int
) -> bool:
    """Give each of the N ``phases``, which the signals hold, its best of ``levels`` in turn; return whether any moved.

    The precoder is held, and the users' multipliers price the harm to them.
    """
    moved, model = False, problem.model[0]
    for n in range(len(phases)):
        held, least = phases[n], np.inf
        for level in range(levels):
            set_element(problem, signals, n, coefficient(2 * np.pi * level / levels, model))
            transmit(problem, signals)
            value = objective(problem, signals, terms, weight)[0]
            if value < least:
                phases[n], least = 2 * np.pi * level / levels, value
        set_element(problem, signals, n, coefficient(phases[n], model))
        moved |= np.cos(held - phases[n]) < 1 - 1e-9
    return moved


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


class LinearSearch:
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

    def answer(self) -> SolverOutput:
        """Return the best design so far."""
        history = tuple(sinr_db for _, sinr_db, _ in self._best)
        reason = "converged" if self._settled else "iteration limit"
        return SolverOutput(self._best[-1][2], self._steps, "time budget" if self.out_of_time else reason, history)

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
        settled = shortfall(self.problem, self._signals, REPAIR_TOLERANCE)[1] < _UNSETTLED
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

    def _set_surface(self, problem: ProblemArrays, surface: np.ndarray) -> None:
        set_reflection(problem, self._signals, np.ascontiguousarray(surface))
        update_links(problem, self._signals)

    def _place(self, problem: ProblemArrays, surface: np.ndarray, precoder: np.ndarray | None) -> None:
        self._set_surface(problem, surface)
        if precoder is None:
            zero_force(problem, self._signals)
        else:
            self._signals.waveform[:] = 0
            unit = waveform_unit(self.instance, self.instance.antennas)
            self._signals.waveform[:, : precoder.shape[1]] = precoder / unit
            repair_precoder(problem, self._signals)

    def _judge(self) -> bool:
        """Repair the signals' design and count it among the answers; return whether it is the best."""
        signals = self._signals
        repair_precoder(self.problem, signals)
        rank = (-shortfall(self.problem, signals, REPAIR_TOLERANCE)[1], decibels(radar_sinr(signals)))
        found = (*rank, unpack_design(self.instance, signals))
        self._best.append(max([*self._best[-1:], found], key=lambda each: each[:2]))
        return self._best[-1] is found


_STARTS_PER_FINALIST = 4
_ROUNDING_OFFSETS = 3
# Of 150 training draws, 13 end this far below their estimate, and those hold half of what leaving users out can gain.
_DISAPPOINTMENT_DB = 0.05


def solve_direct_linear(
    instance: Instance,
    seed: int = 0,
    *,
    restarts: int = 8,
    warm_start: Design | None = None,
    fixed_ris: bool = False,
    time_budget_s: float | None = None,
) -> SolverOutput:
    """Maximise log SINR over the precoder and the phases, with an augmented Lagrangian on the users' sets.

    ``restarts`` is the number of starts: ``warm_start`` if given, then the best round trip to the target and its
    conjugate, then random ones. The best quarter go on, and the best of those to convergence. ``fixed_ris`` holds the
    surface of ``warm_start``. ``time_budget_s`` is checked between starts, and the best so far is always finished.
    """
    restarts = checked_int("restarts", restarts, 1, 1e6)
    budget = None if time_budget_s is None else checked_float("time_budget_s", time_budget_s, 0, 1e9)
    fixed_ris, streams = checked_flag("fixed_ris", fixed_ris), signal_model(instance).columns(instance)
    if warm_start is not None:
        check_fits(instance, warm_start)
        streams = max(streams, warm_start.waveform.shape[1])
    elif fixed_ris:
        raise InputError("fixed_ris holds the surface of warm_start, so it needs one")
    search, free = LinearSearch(instance, seed, budget, streams), instance.ris_elements > 0 and not fixed_ris
    if warm_start is not None:
        search.keep(warm_start)
    found = []
    for start in islice(_starts(search, warm_start, free), restarts):
        found.append(start)
        if search.out_of_time:
            break
    finalists = cheapest(found, 1 if search.out_of_time else math.ceil(restarts / _STARTS_PER_FINALIST))
    chosen = cheapest([search.descend(each, free, MEDIUM) for each in finalists])[0]
    best = search.finish(chosen, free)
    if instance.qos == "rate" and instance.users > 1 and _disappoints(chosen, best):
        best = _leave_out_users(search, chosen, best, free)
    if free and instance.phase_bits is not None:
        _quantise(search, best, 2**instance.phase_bits)
    return search.answer()


def _starts(search: LinearSearch, warm_start: Design | None, free: bool) -> Iterator[Candidate]:
    held = np.empty(0)
    if warm_start is not None:
        held = np.angle(warm_start.reflection)
        yield search.start(held, free, warm_start.waveform)
    # The conjugate swaps the way out and the way back. The target hardly notices, but the users do.
    aimed = round_trip_start(search.problem, int(search.generator.integers(2**32))) if free else held
    for surface in [aimed, -aimed] if free else [held]:
        yield search.start(surface, free)
    # A sum rate has a local optimum for each choice of the users to serve.
    for user in cycle(search.generator.permutation(search.instance.users)):
        surface = search.generator.uniform(-np.pi, np.pi, len(aimed)) if free else held
        yield search.start(surface, free, dropped=user if search.instance.qos == "rate" else -1)


def _disappoints(chosen: Candidate, finished: Candidate) -> bool:
    """Return whether the last descent ended clearly below the SINR that the one before it estimated."""
    return 10 / math.log(10) * (finished.cost - chosen.cost) > _DISAPPOINTMENT_DB


def _leave_out_users(search: LinearSearch, chosen: Candidate, best: Candidate, free: bool) -> Candidate:
    """Try the sum rate without each user in turn, for as long as one of those beats ``best``; return the best.

    Short descents price the users too low where their channels are nearly parallel. They then serve them all, which
    costs far more than they estimate.
    """
    found = []
    for user in range(search.instance.users):
        if search.out_of_time:
            break
        found.append(search.descend(search.start_without(user, search.surface_of(chosen), free), free, MEDIUM))
    for candidate in cheapest(found, len(found)):
        if candidate.cost >= best.cost or search.out_of_time:
            break
        best = cheapest([best, search.finish(candidate, free)])[0]
    return best


def _quantise(search: LinearSearch, relaxed: Candidate, levels: int) -> None:
    """Round a continuous surface to the levels at several common offsets, and search the grid from each."""
    found = []
    for offset in np.fft.fftfreq(_ROUNDING_OFFSETS) * 2 * np.pi / levels:
        turned = replace(relaxed, numbers=relaxed.numbers.copy())
        search.surface_of(turned)[:] += offset
        found.append(search.search_elements(search.descend(turned, False, MEDIUM), levels))
        if search.out_of_time:
            break
    search.finish(cheapest(found)[0], False)
