"""The direct solver for linear precoding: the best design that we know how to find."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from risdfrc.design import Answer, Design, check_fits
from risdfrc.errors import InputError, checked_flag, checked_float, checked_int
from risdfrc.instance import Instance
from risdfrc.optimal.linear.search import MEDIUM, Candidate, Search, cheapest
from risdfrc.optimal.round_trip import round_trip_start
from risdfrc.physics import waveform_columns

_STARTS_PER_FINALIST = 4
_ROUNDING_OFFSETS = 3
# Of 150 training draws, 13 end this far below their estimate, and those hold half of what leaving users out can gain.
_DISAPPOINTMENT_DB = 0.05


def solve_direct(
    instance: Instance,
    seed: int = 0,
    *,
    restarts: int = 8,
    warm_start: Design | None = None,
    fixed_ris: bool = False,
    time_budget_s: float | None = None,
) -> Answer:
    """Maximise log SINR over the precoder and the phases, with an augmented Lagrangian on the users' sets.

    ``restarts`` is the number of starts: ``warm_start`` if given, then the best round trip to the target and its
    conjugate, then random ones. The best quarter go on, and the best of those to convergence. ``fixed_ris`` holds the
    surface of ``warm_start``. ``time_budget_s`` is checked between starts, and the best so far is always finished.
    """
    restarts = checked_int("restarts", restarts, 1, 1e6)
    budget = None if time_budget_s is None else checked_float("time_budget_s", time_budget_s, 0, 1e9)
    fixed_ris, streams = checked_flag("fixed_ris", fixed_ris), waveform_columns(instance)
    if warm_start is not None:
        check_fits(instance, warm_start)
        streams = max(streams, warm_start.waveform.shape[1])
    elif fixed_ris:
        raise InputError("fixed_ris holds the surface of warm_start, so it needs one")
    search, free = Search(instance, seed, budget, streams), instance.ris_elements > 0 and not fixed_ris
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


def _starts(search: Search, warm_start: Design | None, free: bool) -> Iterator[Candidate]:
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


def _leave_out_users(search: Search, chosen: Candidate, best: Candidate, free: bool) -> Candidate:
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


def _quantise(search: Search, relaxed: Candidate, levels: int) -> None:
    """Round a continuous surface to the levels at several common offsets, and search the grid from each."""
    found = []
    for offset in np.fft.fftfreq(_ROUNDING_OFFSETS) * 2 * np.pi / levels:
        turned = replace(relaxed, numbers=relaxed.numbers.copy())
        search.surface_of(turned)[:] += offset
        found.append(search.search_elements(search.descend(turned, False, MEDIUM), levels))
        if search.out_of_time:
            break
    search.finish(cheapest(found)[0], False)
