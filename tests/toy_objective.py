"""An objective that the package does not know, with its own name, unit, failure score, methods and reference."""

from dataclasses import dataclass

import numpy as np

from risdfrc.design import Design, SolverOutput
from risdfrc.objective import Objective
from risdfrc.signal_model import Entry, MethodTable


def scattered(instance, seed=0, *, turns=0.3):
    """Return phases that depend on the sizes alone, so that a test can score them by itself."""
    waveform = np.exp(2j * np.pi * turns * np.outer(np.arange(instance.antennas), np.arange(instance.samples)))
    reflection = np.exp(2j * np.pi * turns * np.arange(instance.ris_elements) ** 2)
    return SolverOutput(Design(instance.amplitude * waveform, reflection), 1, "fixed")


@dataclass(frozen=True)
class Toy(Objective):
    """The target's amplitude over that of clutter and noise, times ``gain``."""

    gain: float = 10.0

    name = "toy"
    title = "Detection margin"
    label = "margin"
    unit = "points"
    key = "margin"
    failure_note = "A failure scores -1 point."
    decimals = 3

    def score(self, metrics):
        return self.gain * 10 ** (metrics.sinr_db / 20)

    def failure_score(self, instances):
        return -1.0

    def methods(self, model):
        solvers = {
            "scatter": Entry(__name__, "scattered"),
            "level": Entry(__name__, "scattered", {"turns": 0}),
            "random-phase": model.methods.solvers["random-phase"],
        }
        return MethodTable(always=("scatter", "level"), solvers=solvers, agents=())


TOY = Toy()
