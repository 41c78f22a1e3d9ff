"""What a design means for the radar's operator and for the users."""

import numpy as np
from scipy import special, stats

from risdfrc.design import Design
from risdfrc.errors import checked_choice, checked_float
from risdfrc.instance import Instance
from risdfrc.metrics import evaluate, received_symbols


def detection_probability(
    instance: Instance, design: Design, false_alarm_rate: float = 1e-6, target: str = "fluctuating"
) -> float:
    """Return the chance that the filter's output power passes the threshold set for ``false_alarm_rate``.

    Clutter amplitudes and noise are Gaussian. So is a "fluctuating" target's amplitude (Swerling I), which gives
    P_fa^(1/(1 + SINR)); a "steady" target gives Marcum's Q₁(√(2·SINR), √(−2 ln P_fa)).
    """
    rate = checked_float("false_alarm_rate", false_alarm_rate, 1e-300, 1)
    sinr = 10 ** (evaluate(instance, design).sinr_db / 10)
    if checked_choice("target", target, ("fluctuating", "steady")) == "fluctuating":
        return rate ** (1 / (1 + sinr))
    # Beyond 60 dB the answer is 1, and SciPy's series overflows.
    return float(stats.ncx2.sf(-2 * np.log(rate), 2, 2 * min(sinr, 1e6)))


def symbol_error_rates(instance: Instance, design: Design) -> np.ndarray:
    """Return each user's exact chance of a wrong PSK decision under its noise, averaged over the slots: (K,)."""
    # In units of the noise's standard deviation along one axis.
    points = received_symbols(instance, design) * np.sqrt(2 * 10 ** (np.reshape(instance.qos_snr_db, (-1, 1)) / 10))
    size, turn, half_sector = np.abs(points), np.angle(points), np.pi / instance.psk_order
    return (_phase_tail(size, half_sector - turn) + _phase_tail(size, half_sector + turn)).mean(axis=1)


def _phase_tail(size: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return the chance that noise turns a point by more than ``angle``; past π it continues below zero."""
    sin = np.maximum(np.abs(np.sin(angle)), 1e-300)
    tail = special.ndtr(-size * sin) / 2 + special.owens_t(size * sin, np.cos(angle) / sin)
    return np.where(angle < 0, 1 - tail, np.where(angle > np.pi, -tail, tail))
