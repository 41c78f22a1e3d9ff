"""The work behind a comparison's row, as plain data that can be cached."""

import time
from typing import Any

import numpy as np

from risdfrc.design import Answer
from risdfrc.instance import Instance
from risdfrc.kernels.radar import MIN_SINR
from risdfrc.optimal.bound import upper_bound_db
from risdfrc.physics import watts
from risdfrc.study.solving import Result, judge, run_solver

FAILURE_BELOW_RANDOM_DB = 10.0

Outcome = dict[str, Any]
_warmed: set[object] = set()


def failure_score_db(instance: Instance) -> float:
    """Return what an infeasible design or a crash scores: 10 dB below the clutter-free SINR of random phases."""
    paths = instance.target_ris[:, None] * instance.bs_to_ris
    gain = np.sum(np.abs(instance.target_direct) ** 2) + np.sum(np.abs(paths) ** 2)
    snr = instance.target_rcs * instance.samples * instance.amplitude**2 * gain**2 / watts(instance.radar_noise_dbm)
    return float(10 * np.log10(max(snr, MIN_SINR))) - FAILURE_BELOW_RANDOM_DB


def bound_outcome(scored: tuple[Instance, ...]) -> Outcome:
    """Return the mean bound of a case's scored instances."""
    return {"bound_db": float(np.mean([upper_bound_db(instance) for instance in scored]))}


def _results(solver: Any, tracker: Any, pulses: tuple[Instance, ...], seed: int) -> list[Result]:
    if tracker is None:
        return [run_solver(solver, instance, seed + index) for index, instance in enumerate(pulses[1:] or pulses)]
    known = [pulse.as_known() for pulse in pulses]
    started = time.perf_counter()
    designs = tracker(known, seed)
    seconds = (time.perf_counter() - started) / len(designs)
    answers = (Answer(design, 1, "episode ended") for design in designs)
    return [judge(pulse, answer, seconds) for pulse, answer in zip(pulses[1:], answers, strict=True)]


def method_outcome(solver: Any, tracker: Any, identity: str | None, pulses: tuple[Instance, ...], seed: int) -> Outcome:
    """Run a method on a case. An episode's figures are means over its pulses, and it is feasible if they all are."""
    floors = [failure_score_db(instance) for instance in pulses[1:] or pulses]
    try:
        if identity not in _warmed:
            # Importing and compiling are no part of a decision's time.
            _warmed.add(identity)
            _results(solver, tracker, pulses, seed)
        results = _results(solver, tracker, pulses, seed)
    except Exception as error:  # A method's crash is a result, whatever it is.
        return {"score_db": float(np.mean(floors)), "error": f"{type(error).__name__}: {error}"[:300]}
    scores = [floor if each.sinr_db is None else each.sinr_db for each, floor in zip(results, floors, strict=True)]
    return {
        "score_db": float(np.mean(scores)),
        "feasible": all(each.metrics.feasible for each in results),
        "raw_feasible": all(each.raw_metrics.feasible for each in results),
        "raw_sinr_db": float(np.mean([each.raw_metrics.sinr_db for each in results])),
        "seconds": float(np.mean([each.seconds for each in results])),
        "stop_reason": results[-1].stop_reason,
        "note": results[-1].note,
    }
