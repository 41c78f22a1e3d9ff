"""What an instance allows whatever the method: the bound above every score, and the floor below.

It is apart from the methods' scoring, so that an edit there leaves the cached bounds valid.
"""

import numpy as np

from risdfrc.instance import Instance
from risdfrc.objective import objective_of


def limits_outcome(scored: tuple[Instance, ...]) -> dict[str, float | None]:
    """Return the mean bound of a case's scored instances, or None unless each has one, and what a failure scores."""
    objective = objective_of(scored[0])
    bounds = [objective.bound(instance) for instance in scored]
    bound = None if None in bounds else float(np.mean(np.array(bounds)))
    name = objective.info.stored_name
    return {name("bound"): bound, name("floor"): float(objective.failure_score(scored))}
