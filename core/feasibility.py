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
    """Make a design feasible with a small change, as is done to every method's design before it is scored.

    The RIS coefficients become those that the hardware makes of their phases. The waveform is projected on the power
    constraint, and then moved just enough to meet the QoS. The repair never looks at the radar SINR.

    Args:
        instance: Channels and parameters. Only ``instance.as_known()`` is used: the estimates, and the QoS margin.
        design: The waveform, complex (M, L) or (M, S) in √W, and the RIS coefficients, complex (N,), of any modulus.

    Returns:
        A design of the same shapes. If no feasible waveform is found, it is the one with the least violation, which
        ``evaluate`` reports as infeasible.

    Raises:
        InputError: The design has other sizes than the instance.
    """
    problem, signals = pack_design(instance.as_known(), design)
    project_reflection(problem, signals)
    update_links(problem, signals)
    signal_model(instance).repair(problem, signals)
    return unpack_design(instance, signals)
