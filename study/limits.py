"""What an instance allows whatever the method: the bound above every score, and the floor below."""

import numpy as np

from risdfrc.design import Design
from risdfrc.instance import Instance
from risdfrc.metrics import evaluate
from risdfrc.optimal.bound.upper_bound import upper_bound_db

FAILURE_BELOW_RANDOM_DB = 10.0
_RANDOM_DESIGNS = 32


def _random_design(instance: Instance, generator: np.random.Generator) -> Design:
    """Return random phases at full power."""
    if instance.precoding == "linear":
        columns, amplitude = instance.users, instance.amplitude / instance.users**0.5
    else:
        columns, amplitude = instance.samples, instance.amplitude
    waveform = amplitude * np.exp(2j * np.pi * generator.random((instance.antennas, columns)))
    return Design(waveform, np.exp(2j * np.pi * generator.random(instance.ris_elements)))


def floor_db(scored: tuple[Instance, ...]) -> float:
    """Return what a failure scores: 10 dB below the mean SINR of random phases, with the clutter."""
    generator = np.random.default_rng(0)
    each = max(_RANDOM_DESIGNS // len(scored), 1)
    sinr_db = [evaluate(pulse, _random_design(pulse, generator)).sinr_db for pulse in scored for _ in range(each)]
    return float(np.mean(sinr_db)) - FAILURE_BELOW_RANDOM_DB


def limits_outcome(scored: tuple[Instance, ...]) -> dict[str, float]:
    """Return the mean bound and the floor of a case's scored instances."""
    return {"bound_db": float(np.mean([upper_bound_db(instance) for instance in scored])), "floor_db": floor_db(scored)}
