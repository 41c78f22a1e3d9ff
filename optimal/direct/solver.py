"""The direct solver: the best design that we know how to find."""

from collections.abc import Iterator

import numpy as np

from risdfrc.design import Answer, Design, check_fits
from risdfrc.errors import InputError, checked_flag, checked_float, checked_int
from risdfrc.instance import Instance
from risdfrc.optimal.direct.search import Candidate, Search
from risdfrc.optimal.round_trip import round_trip_optima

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
) -> Answer:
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
    search = Search(instance, seed, budget)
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
    search: Search, warm_start: Design | None, found: list[Candidate]
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    if warm_start is not None:
        yield np.angle(warm_start.reflection), warm_start.waveform
    for surface in round_trip_optima(search.problem, search.generator)[:3]:
        yield surface, None
    while True:
        best = max(found, key=lambda each: each.rank)
        surface = search.surface_of(best)
        yield surface + search.generator.normal(0, 0.7, len(surface)), best.design.waveform


def _quantise(search: Search, relaxed: Candidate, levels: int) -> None:
    """Round a continuous surface to the levels at several common offsets, and search the grid from each."""
    surface, waveform = search.surface_of(relaxed), relaxed.design.waveform
    found = []
    for offset in np.fft.fftfreq(_ROUNDING_OFFSETS) * 2 * np.pi / levels:
        found.append(search.search_elements(search.start(surface + offset, False, waveform), levels))
        if search.out_of_time:
            break
    search.finish_waveform(max(found, key=lambda each: each.rank), _CROSSINGS)
