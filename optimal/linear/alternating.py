"""Alternating optimisation, the usual reference for linear precoding: the precoder and the surface in turn."""

from dataclasses import dataclass, replace

import numpy as np

from risdfrc.design import Answer, Design
from risdfrc.errors import checked_float, checked_int
from risdfrc.instance import Instance
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack, unpack_design
from risdfrc.kernels.problem import Problem, Signals, new_signals
from risdfrc.kernels.radar import decibels, radar_sinr
from risdfrc.kernels.surface import set_surface
from risdfrc.linear.nearest import ARRIVED
from risdfrc.linear.restoring import restore_precoder
from risdfrc.linear.users import shortfall
from risdfrc.optimal.linear.precoder import precode
from risdfrc.optimal.linear.relaxation import Prices, Relaxation
from risdfrc.optimal.linear.surface_step import surface_step
from risdfrc.optimal.round_trip import round_trip_start

_FIRST_CAUTION = 0.3
_MAX_CAUTION = 1e3
_PATIENCE = 3


@dataclass(frozen=True)
class _Point:
    """A surface with its repaired precoder."""

    phases: np.ndarray
    signals: Signals
    prices: Prices | None
    """None unless the precoder is the relaxation's."""
    missing: float
    """The share of the users' needed rate."""
    sinr_db: float

    @property
    def rank(self) -> tuple[float, float]:
        return -self.missing, self.sinr_db

    def beats(self, other: "_Point", by_db: float = 0.0) -> bool:
        return self.rank > (-other.missing, other.sinr_db + by_db)


def _point(problem: Problem, relaxation: Relaxation, phases: np.ndarray, last: _Point | None) -> _Point:
    """Solve for the precoder, around the last one or zero forcing. If the solver fails, that one is kept."""
    signals = new_signals(problem)
    set_surface(problem, signals, phases)
    update_links(problem, signals)
    if last is None:
        precode(problem, signals)
    else:
        signals.waveform[:] = last.signals.waveform
    restore_precoder(problem, signals)
    prices = None
    if (solution := relaxation.solve(signals)) is not None:
        precoder, prices = solution[0][:, : signals.waveform.shape[1]], solution[1]
        signals.waveform[:] = 0
        signals.waveform[:, : precoder.shape[1]] = precoder
        restore_precoder(problem, signals)
    return _Point(phases, signals, prices, shortfall(problem, signals, ARRIVED)[1], decibels(radar_sinr(signals)))


def _alternate(
    problem: Problem, starts: list[np.ndarray], move_surface: bool, max_iterations: int, tolerance_db: float
) -> tuple[list[_Point], str]:
    """Return the best point after each iteration, and why they ended. A step that loses is made more cautious."""
    relaxation, caution = Relaxation(problem), _FIRST_CAUTION
    points = [max((_point(problem, relaxation, phases, None) for phases in starts), key=lambda each: each.rank)]
    while len(points) < max_iterations:
        best, phases = points[-1], points[-1].phases
        if move_surface and best.prices is not None:
            moved = surface_step(problem, best.signals, best.prices, caution)
            phases = phases if moved is None else moved
        trial = _point(problem, relaxation, phases, best)
        caution = caution / 2 if trial.beats(best) else caution * 6
        points.append(trial if trial.beats(best) else best)
        if points[-1].prices is None:
            return points, "subproblem failed"
        gains = [point for index, point in enumerate(points) if index == 0 or point is not points[index - 1]]
        stalled = len(gains) > _PATIENCE and not gains[-1].beats(gains[-1 - _PATIENCE], tolerance_db)
        if stalled or caution > _MAX_CAUTION or not (move_surface or trial.beats(best, tolerance_db / _PATIENCE)):
            return points, "converged"
    return points, "iteration limit"


def solve_ao(instance: Instance, seed: int = 0, *, max_iterations: int = 25, tolerance_db: float = 5e-3) -> Answer:
    """Alternate a semidefinite relaxation for the precoder with a convex step for the surface.

    It starts from the surface with the best round trip to the target or from its conjugate, which swaps the way out
    and the way back, and ends when three steps together gain less than ``tolerance_db``.
    """
    limits = checked_int("max_iterations", max_iterations, 1, 1e6), checked_float("tolerance_db", tolerance_db, 0, 100)
    streams = min(instance.users + instance.antennas, instance.samples)
    ideal = pack(replace(instance, phase_bits=None, min_amplitude=1.0), streams)
    aimed = round_trip_start(ideal, seed)
    points, reason = _alternate(ideal, [aimed, -aimed], instance.ris_elements > 0, *limits)
    note = ""
    if instance.ris_elements and not instance.ideal_surface:
        points += _alternate(pack(instance, streams), [points[-1].phases], False, *limits)[0]
        note = "the surface is designed as an ideal one; the precoder is then solved for the real one"
    design = unpack_design(instance, points[-1].signals)
    used = design.waveform.any(axis=0) | (np.arange(streams) < instance.users)
    history = tuple(point.sinr_db for point in points)
    return Answer(Design(design.waveform[:, used], design.reflection), len(points), reason, history, note)
