"""The direct search for a ``Problem``: the method of multipliers by autograd, with all starts in one batch.

It maximises t subject to f_c ≥ t for each entry of the objective, and to g_c ≥ 0 for each constraint. The best t of the
augmented Lagrangian is known in closed form, so the entries' multipliers are a projection on the simplex. Every
function is divided by its own sensitivity to the variables, so that its unit and its size do not matter.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from risdfrc.design import Design
from risdfrc.errors import InputError
from risdfrc.feasibility import repair
from risdfrc.instance import Instance, sizes_text
from risdfrc.kernels.packing import waveform_unit
from risdfrc.memory import GIB, usable_bytes
from risdfrc.metrics import evaluate
from risdfrc.objective import objective_of
from risdfrc.optimal.candidate import Candidate
from risdfrc.optimal.direct.batched_lbfgs import MIN_PAIRS, BatchedLbfgs
from risdfrc.optimal.direct.search import Effort, MultiStart
from risdfrc.projection import Variables, sensitivity
from risdfrc.signal_model import signal_model

# To tell local optima apart.
_ROUGH = Effort(penalty=30.0, lbfgs_steps=50, tolerance=1e-3, dual_steps=10)
# Less where crossover follows, which replaces most slots anyway.
_BEFORE_CROSSOVER = _ROUGH._replace(lbfgs_steps=40, dual_steps=5)
_DONORS = Effort(penalty=30.0, lbfgs_steps=25, tolerance=1e-3, dual_steps=4)
# To adapt to a few changed variables, and to converge.
_BRIEF = Effort(penalty=30.0, lbfgs_steps=20, tolerance=1e-3, dual_steps=3)
_FINE = Effort(penalty=100.0, lbfgs_steps=50, tolerance=5e-5, dual_steps=14)
# Faster growth leaves L-BFGS too stiff a problem.
_PENALTY_GROWTH = 2.0
# By how much new scales may raise a scaled multiplier: above their own drift near convergence.
_MAX_GROWTH = 1.5
# Of a gain's logarithm between dual steps. Near zero power every constraint is flat, and no multiplier leads back.
_MAX_FALL = 3.0
# A step that promises less than this share of the tolerance is not taken.
_MIN_DECREASE = 0.03
# A start may still win if so many more descents like its last would make it the best.
_LOOK_AHEAD = 5
# A stream that starts at zero has no gradient, and would stay there.
_START_NOISE = 0.03
# The starts that are taken to convergence. Fewer would save little, since torch's overhead is most of the time.
_FINALISTS = 4
# Crossover is repeated while it gains this share of the objective's sensitivity: about 0.15 dB of radar SINR.
_CROSSOVER_GAIN = 0.03
# Caps only: both end as soon as they gain too little.
_MAX_CROSSOVERS = 4
_MAX_SWEEPS = 4
# The share of the RIS that is still continuous after each round of rounding.
_CONTINUOUS_SHARES = (0.6, 0.35, 0.15, 0.0)
# Low, because the next descent undoes most of what a changed element does to the constraints.
_SWEEP_PENALTY = 1.0
# Autograd keeps about this many arrays of the size of all paths.
_TEMPORARIES = 12


@dataclass(frozen=True, eq=False)
class _Scored(Candidate):
    """A repaired design with the problem's score."""

    value: float

    @property
    def score(self) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class _Batch:
    """B iterates. Multipliers are in the problem's own units, so that they outlast a change of the scales."""

    rows: np.ndarray
    """The variables, (B, n)."""
    free: np.ndarray
    """Which of them move, (B, n)."""
    weights: np.ndarray
    """The multipliers of the objective's entries, (B, entries), which add up to one."""
    multipliers: np.ndarray
    """Those of the constraints, (B, C)."""
    score_scales: np.ndarray
    """The objective's sensitivity, (B, 1)."""
    margin_scales: np.ndarray
    """Each constraint's, (B, C)."""
    estimates: np.ndarray
    """The Lagrangian's estimate of the score once the constraints hold, (B,)."""

    def take(self, places: Any) -> "_Batch":
        """Return copies of some iterates."""
        return _Batch(*(getattr(self, each.name)[places] for each in fields(self)))

    def joined(self, other: "_Batch") -> "_Batch":
        """Return these iterates, and then the others."""
        return _Batch(*(np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self)))

    def best(self, count: int) -> "_Batch":
        """Return those with the highest estimates, the best first."""
        return self.take(np.argsort(-self.estimates, kind="stable")[:count])


class _Terms(NamedTuple):
    """An augmented Lagrangian at B points, in scaled units, and the multipliers that a dual step would give."""

    values: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray


def _on_simplex(points: np.ndarray) -> np.ndarray:
    """Return each row's projection on the non-negative vectors that add up to one."""
    points = points - points.max(axis=1, keepdims=True)
    levels = (np.sort(points)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, points.shape[1] + 1)
    return np.maximum(points - levels.max(axis=1, keepdims=True), 0)


def _lagrangian(batch: _Batch, penalty: float | np.ndarray, entries: np.ndarray, margins: np.ndarray) -> _Terms:
    """Return what is minimised, from the objective's entries and the constraints; +∞ where they are not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        scores = entries / batch.score_scales
        weights = _on_simplex(batch.weights - penalty * scores)
        old = batch.multipliers * batch.margin_scales / batch.score_scales
        new = np.maximum(old - penalty * margins / batch.margin_scales, 0)
        squares = np.hstack([new**2 - old**2, -((weights - batch.weights) ** 2)])
        values = (squares / (2 * penalty)).sum(axis=1) - (weights * scores).sum(axis=1)
        multipliers = new * batch.score_scales / batch.margin_scales
    return _Terms(np.where(np.isfinite(values), values, np.inf), weights, multipliers)


class GeneralSearch(MultiStart):
    """Descends roughly from random starts, and to convergence from the best of them. It knows nothing of the radar.

    Where the problem makes the RIS's amplitudes variables, they move even while its phases are held.
    """

    default_restarts = 16

    def __init__(self, instance: Instance, seed: int, time_budget_s: float = np.inf, columns: int = 0) -> None:
        super().__init__(instance, seed, time_budget_s, columns)
        problem: Any = objective_of(instance)
        problem.probe(instance)
        self._worst_start = 0.0
        self._variables = Variables(problem, instance, columns or signal_model(instance).columns(instance))

    def keep(self, design: Design) -> None:
        instance = self._instance
        design = repair(instance, design)
        metrics: Any = evaluate(instance, design)
        waveform = np.zeros_like(self._signals.waveform)
        waveform[:, : design.waveform.shape[1]] = design.waveform / waveform_unit(instance, instance.antennas)
        reflection = np.array([design.reflection.real, design.reflection.imag])
        violations = np.array([metrics.violated_symbols, len(metrics.violated_constraints)])
        self._record(_Scored(waveform, reflection, violations, 10 ** (metrics.sinr_db / 10), metrics.score))

    def starts(self, warm_start: Design | None, move_ris: bool) -> Iterator[Any]:
        """Yield rows of variables, the warm start's and then random ones. ``refine`` descends from all at once."""
        variables = self._variables
        first = self._random_row()
        if warm_start is not None:
            first[variables.waveform] *= _START_NOISE
            first[variables.waveform.stop :] = 0
            first += variables.of(warm_start)
        if not move_ris:
            first[variables.phases] = self._rounded(first[variables.phases])
        for count in itertools.count(1):
            self._check_memory(count)
            row = first if count == 1 else self._random_row()
            if not move_ris:
                row[variables.phases] = first[variables.phases]
            if count % 3 == 1 or signal_model(self._instance).has_symbols:
                yield row
            else:
                yield self._zero_forced(row, None if count % 3 else count // 3 % self._instance.users)

    def refine(self, found: list[np.ndarray], restarts: int, move_ris: bool) -> None:
        batch = self._new_batch(np.array(found), move_ris)
        self._worst_start = batch.estimates.min()
        if signal_model(self._instance).has_symbols and self._instance.qos != "none":
            batch = self._cross_slots(self._descend(batch, _BEFORE_CROSSOVER).best(_FINALISTS), restarts)
        else:
            batch = self._descend(batch, _ROUGH)
            # Until they converge, the starts' order says little about where they will end.
            batch = batch.best(_FINALISTS if self._stop_reason == "converged" else restarts)
        if move_ris and self._instance.phase_bits is not None:
            batch = self._quantise(batch.best(_FINALISTS), restarts).best(_FINALISTS)
        batch = self._descend(batch, _FINE)
        for row in batch.best(_FINALISTS).rows:
            self.keep(self._variables.design(self._variables.within_limits(row)))

    def _check_memory(self, starts: int) -> None:
        instance = self._instance
        paths = (1 + instance.clutter_sources + instance.users) * (instance.ris_elements + instance.samples)
        each = 16 * (_TEMPORARIES * paths + MIN_PAIRS * len(self._variables.units))
        if starts * each > usable_bytes():
            raise InputError(
                f"all starts run at once, and each needs {each / GIB:.2g} GiB with {sizes_text(instance)}; "
                f"lower restarts to {starts - 1}, or make the instance smaller"
            )

    def _random_row(self) -> np.ndarray:
        """Return a random waveform at full power and random phases, with any amplitudes at one random level."""
        variables = self._variables
        row = self._generator.uniform(-np.pi, np.pi, len(variables.units))
        limit = variables.problem.max_amplitude or 1.0
        row[variables.gains] = -self._generator.uniform(0, 1 + np.log(max(limit, 1.0)))
        if not signal_model(self._instance).constant_modulus:
            row[variables.gains.start] = 0
        return variables.within_limits(row / variables.units)

    def _zero_forced(self, row: np.ndarray, dropped: int | None) -> np.ndarray:
        """Remove the interference from a linear precoder, since a SINR near zero has hardly any gradient.

        The user ``dropped`` gets almost no stream: a sum rate has a local optimum for each choice of users to serve.
        """
        s = self._variables.model(torch.from_numpy(row[None]))
        precoder = s.waveform[0].numpy()
        channels = s.user_channels[0].numpy()
        if dropped is not None:
            precoder[:, dropped] *= _START_NOISE
            channels[dropped] = 0
        interference = channels @ precoder * (1 - np.eye(len(channels), precoder.shape[1]))
        precoder -= np.linalg.pinv(channels) @ interference
        return self._variables.of(Design(precoder, s.reflection[0].numpy()))

    def _rounded(self, phases: np.ndarray) -> np.ndarray:
        """Return the variables of the RIS's phases at the hardware's nearest levels."""
        if self._instance.phase_bits is None:
            return phases
        return np.rint(phases / self._level) * self._level

    @property
    def _level(self) -> np.ndarray:
        """The distance between two of the hardware's phases, in each phase's variable."""
        return 2 * np.pi / 2 ** (self._instance.phase_bits or 0) / self._variables.units[self._variables.phases]

    def _outputs(self, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        s = self._variables.model(rows)
        return self._variables.problem.entries(s, finite=False), self._variables.margins(s, rows)

    def _values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective's entries and the constraints."""
        with torch.no_grad():
            entries, margins = self._outputs(torch.from_numpy(rows))
        return entries.numpy(), margins.numpy()

    def _new_batch(self, rows: np.ndarray, move_ris: bool) -> _Batch:
        # Later, a step to a NaN is only shortened. At a start it is the problem's fault, and gets its error.
        s = self._variables.model(torch.from_numpy(rows))
        self._variables.problem.entries(s)
        self._variables.problem.margins(s)
        entries, margins = self._values(rows)
        free = np.ones(rows.shape, bool)
        free[:, self._variables.phases] = move_ris
        weights = np.full(entries.shape, 1 / entries.shape[1])
        scales = np.ones((len(rows), 1))
        return _Batch(rows, free, weights, np.zeros_like(margins), scales, np.ones_like(margins), entries.min(axis=1))

    def _rescaled(self, batch: _Batch) -> _Batch:
        """Measure the sensitivities anew: that of a SINR in linear units grows as much as the SINR does."""
        entries, margins = self._values(batch.rows)
        probed = [self._values(rows) for rows in self._variables.probes(batch.rows, batch.free)]
        entry_scales = sensitivity(entries, [each[0] for each in probed], batch.free)
        margin_scales = sensitivity(margins, [each[1] for each in probed], batch.free)
        # A SINR near zero is flat, and would else seem far more violated than one long move can make up for.
        margin_scales = np.fmax(margin_scales, -margins)
        score_scales = (batch.weights * entry_scales).sum(axis=1, keepdims=True)
        # A multiplier that was found where its constraint was flat is far too large where it is steep.
        growth = margin_scales / batch.margin_scales * batch.score_scales / score_scales
        multipliers = batch.multipliers / np.maximum(growth / _MAX_GROWTH, 1)
        return replace(batch, multipliers=multipliers, score_scales=score_scales, margin_scales=margin_scales)

    def _value_and_gradient(
        self, batch: _Batch, penalty: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        points = torch.from_numpy(rows).requires_grad_()
        with torch.enable_grad():
            entries, margins = self._outputs(points)
        terms = _lagrangian(batch, penalty, entries.detach().numpy(), margins.detach().numpy())
        derivatives = [torch.from_numpy(-each / batch.score_scales) for each in (terms.weights, terms.multipliers)]
        (gradient,) = torch.autograd.grad([entries, margins], points, derivatives)
        return terms.values, gradient.numpy() * batch.free

    def _descend(self, batch: _Batch, effort: Effort) -> _Batch:
        """Run the method of multipliers, until the best iterate has converged."""
        lbfgs = BatchedLbfgs(*batch.rows.shape)
        penalties = np.full((len(batch.rows), 1), effort.penalty)
        residuals = np.zeros_like(penalties)
        gains = self._variables.gains
        max_fall = _MAX_FALL / self._variables.units[gains]
        self._stop_reason = "iteration limit"
        for dual_step in range(effort.dual_steps):
            batch = self._rescaled(batch)
            function = partial(self._value_and_gradient, batch, penalties)
            small = effort.tolerance * self._significant_change(batch)
            rows, decreases, steps = lbfgs.minimise(function, batch.rows, effort.lbfgs_steps, _MIN_DECREASE * small)
            self._steps += steps
            rows[:, gains] = np.maximum(rows[:, gains], batch.rows[:, gains] - max_fall)
            previous = residuals
            batch, residuals = self._dual_step(replace(batch, rows=rows), penalties)
            best = batch.estimates.argmax()
            may_win = batch.estimates + _LOOK_AHEAD * decreases * batch.score_scales[:, 0] >= batch.estimates[best]
            if dual_step and residuals[best] < effort.tolerance and (decreases <= 10 * small)[may_win].all():
                self._stop_reason = "converged"
                break
            if self.out_of_time:
                break
            # A higher penalty slows L-BFGS, so it grows only where the dual steps are not enough.
            penalties[residuals > np.maximum(previous / 4, effort.tolerance)] *= _PENALTY_GROWTH
        return batch

    def _significant_change(self, batch: _Batch) -> np.ndarray:
        """Return what tolerances on the scaled objective are a share of, (B,).

        On a narrow ridge, such as a null of interference, the sensitivity is far more than there is to gain.
        """
        gained = np.abs(batch.estimates.max() - self._worst_start)
        return np.minimum(gained / batch.score_scales[:, 0], 1)

    def _dual_step(self, batch: _Batch, penalties: np.ndarray) -> tuple[_Batch, np.ndarray]:
        """Update the multipliers and the estimates. Also return each iterate's largest scaled residual, (B, 1)."""
        terms = _lagrangian(batch, penalties, *self._values(batch.rows))
        changes = (terms.multipliers - batch.multipliers) * batch.margin_scales / batch.score_scales
        residuals = np.abs(np.hstack([changes, terms.weights - batch.weights])).max(axis=1, keepdims=True) / penalties
        estimates = np.where(np.isfinite(terms.values), -terms.values * batch.score_scales[:, 0], -np.inf)
        return replace(batch, weights=terms.weights, multipliers=terms.multipliers, estimates=estimates), residuals

    def _cross_slots(self, batch: _Batch, count: int) -> _Batch:
        """Add a copy of the first iterate that crossover improves for as long as it gains much, and drop the last."""
        host = batch.take([0])
        for _ in range(_MAX_CROSSOVERS):
            if self.out_of_time:
                break
            before = host.estimates[0]
            host = self._descend(self._with_best_slots(host, count), _BRIEF)
            if host.estimates[0] - before < _CROSSOVER_GAIN * host.score_scales[0, 0]:
                break
        return host.joined(batch).take(slice(_FINALISTS))

    def _with_best_slots(self, host: _Batch, count: int) -> _Batch:
        """Solve random waveforms under one iterate's RIS, and give that iterate the best of each slot.

        Under a held RIS the slots barely interact, and each has local optima of its own. Restarts of the whole would
        need exponential luck to find the best of all of them at once.
        """
        waveform = self._variables.waveform
        samples = self._instance.samples
        donors = host.take([0] * count)
        donors.rows[:, waveform] = [self._random_row()[waveform] for _ in range(count)]
        donors.free[:, waveform.stop :] = False
        donors.multipliers[:] = 0
        donors = self._descend(donors, _DONORS)
        for slot in range(samples):
            entries = slice(slot, waveform.stop, samples)
            margins = slice(slot, self._variables.qos_margins, samples)
            trials = host.take([0] * (1 + count))
            trials.rows[1:, entries] = donors.rows[:, entries]
            trials.multipliers[1:, margins] = donors.multipliers[:, margins]
            host = trials.take([_lagrangian(trials, _FINE.penalty, *self._values(trials.rows)).values.argmin()])
        return host

    def _quantise(self, batch: _Batch, count: int) -> _Batch:
        """Round the RIS a few elements at a time, while the others make up for it; then search element by element.

        A common phase barely changes a continuous RIS's score, but it does change how the RIS rounds.
        """
        phases = self._variables.phases
        finalists = len(batch.rows)
        batch = batch.take(np.arange(count) % finalists)
        batch.rows[finalists:, phases] += self._generator.uniform(-0.5, 0.5, (count - finalists, 1)) * self._level
        for share in (0.0,) if self.out_of_time else _CONTINUOUS_SHARES:
            rounded = self._rounded(batch.rows[:, phases])
            ranks = np.abs(rounded - batch.rows[:, phases]).argsort(axis=1).argsort(axis=1)
            batch.free[:, phases] = ranks >= (1 - share) * self._instance.ris_elements
            batch.rows[:, phases] = np.where(batch.free[:, phases], batch.rows[:, phases], rounded)
            batch = self._descend(batch, _BRIEF)
        for _ in range(_MAX_SWEEPS):
            if self.out_of_time or not self._sweep(batch):
                break
            batch = self._descend(batch, _BRIEF)
        return batch

    def _sweep(self, batch: _Batch) -> bool:
        """Move each element in turn to the next level up or down, if that is better; return whether any moved."""
        count = len(batch.rows)
        before = batch.rows.copy()
        trials = batch.take(np.tile(np.arange(count), 3))
        for variable, level in enumerate(self._level, self._variables.phases.start):
            trials.rows[:] = np.tile(batch.rows, (3, 1))
            moves = np.array([0, level, -level])
            trials.rows[:, variable] += moves.repeat(count)
            values = _lagrangian(trials, _SWEEP_PENALTY, *self._values(trials.rows)).values
            batch.rows[:, variable] += moves[values.reshape(3, count).argmin(axis=0)]
        return not np.array_equal(before, batch.rows)
