"""The one repair that every method's design goes through."""

import numpy as np

from risdfrc.design import Design
from risdfrc.instance import Instance
from risdfrc.kernels.arrays import ProblemArrays, Signals
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack_design, unpack_design
from risdfrc.kernels.surface import set_reflection
from risdfrc.signal_model import signal_model


def project_reflection(problem: ProblemArrays, signals: Signals) -> None:
    """Replace the reflection in the signals by the one that the hardware makes of its phases."""
    set_reflection(problem, signals, np.arctan2(signals.reflection[1], signals.reflection[0]))


def repair(instance: Instance, design: Design) -> Design:
    """Return the design as the hardware can make it, with its waveform moved just enough to meet the QoS.

    Repair sees only ``instance.as_known()`` and never the radar SINR. Where it finds no feasible waveform it returns
    its nearest miss, which ``evaluate`` reports as infeasible.
    """
    problem, signals = pack_design(instance.as_known(), design)
    project_reflection(problem, signals)
    update_links(problem, signals)
    signal_model(instance).repair(problem, signals)
    return unpack_design(instance, signals)
