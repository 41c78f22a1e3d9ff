"""What an instance allows whatever the method: the bound above every score, and the floor below."""

import numpy as np

from risdfrc.instance import Instance
from risdfrc.objective import RadarSinr, objective_of
from risdfrc.optimal.bound.upper_bound import upper_bound_db

FAILURE_BELOW_RANDOM_DB = RadarSinr.FAILURE_BELOW_RANDOM_DB


def floor_db(scored: tuple[Instance, ...]) -> float:
    """Return what a failure scores: 10 dB below the mean SINR of random phases, with the clutter."""
    return objective_of(scored[0]).failure_score(scored)


def limits_outcome(scored: tuple[Instance, ...]) -> dict[str, float]:
    """Return the mean bound and the floor of a case's scored instances."""
    return {"bound_db": float(np.mean([upper_bound_db(instance) for instance in scored])), "floor_db": floor_db(scored)}
