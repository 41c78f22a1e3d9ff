"""A proven ceiling on the SINR of any design. The proofs are in docs/bound.md.

Clutter only lowers the SINR, so SINR ≤ ς₀²·L·(P/M)·‖t‖₁²·‖r‖²/ς_z² with the target's t and r, and with √M·‖t‖₂ for ‖t‖₁
under linear precoding. Two certificates bound ‖t‖₁·‖r‖ over all surfaces, a third counts clutter, and the lowest holds.
"""

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.radar import MIN_SINR
from risdfrc.optimal.certificates.clutter import clutter_bound
from risdfrc.optimal.certificates.eigenvalue import eigenvalue_bound
from risdfrc.optimal.certificates.sectors import sector_bound
from risdfrc.optimal.certificates.target import RoundTrip, coefficient_hull
from risdfrc.physics import watts


def _gain_bound(instance: Instance) -> float:
    """Return a ceiling on ‖t‖₁·‖r‖, or on √M·‖t‖₂·‖r‖ under linear precoding."""
    direct, paths = instance.target_direct, instance.target_ris[:, None] * instance.bs_to_ris
    scale = max(np.abs(direct).max(), np.abs(paths).max(initial=0)) or 1.0
    direct, paths, constant_modulus = direct / scale, paths / scale, instance.precoding != "linear"
    if paths.any():
        trip = RoundTrip(direct, paths, instance.reciprocal, constant_modulus, coefficient_hull(instance))
        return min(eigenvalue_bound(trip), sector_bound(trip)) * scale**2
    outward = np.abs(direct).sum() if constant_modulus else len(direct) ** 0.5 * np.linalg.norm(direct)
    return outward * np.linalg.norm(direct) * scale**2


def upper_bound_db(instance: Instance) -> float:
    """Return a SINR in dB that no design exceeds, under any G, QoS, clutter, Doppler and surface hardware."""
    snr = instance.target_rcs * instance.samples * instance.amplitude**2 / watts(instance.radar_noise_dbm)
    sinr = clutter_bound(instance, snr * _gain_bound(instance) ** 2)
    # The last factor covers rounding, and moduli that are right only to 1e-9.
    return float(10 * np.log10(max(sinr, MIN_SINR) * (1 + 1e-7)))
