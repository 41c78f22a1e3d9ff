"""The radar SINR behind the MVDR filter, and its gradient, without any ML×ML matrix.

Echo q is the rank-one matrix r_q p_q, with p_q a row of ``received``. With the Gram matrix Γ of the echoes and
c = [1; −(I + Γ_cc)⁻¹ Γ_c0], the filter is W = Σ c_q r_q p_q and SINR = Re(Γ_0· c).
"""

import numpy as np

from risdfrc.kernels.cholesky import solve_shifted
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import back_from_return, back_to_design
from risdfrc.kernels.problem import Problem, Signals, fill

MIN_SINR = 1e-30
"""Stands for no echo at all, so that every SINR has a logarithm."""


@inner_kernel
def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    total = 0j
    for i in range(len(left)):
        total += left[i].conjugate() * right[i]
    return total


@inner_kernel
def radar_sinr(signals: Signals) -> float:
    """Return the linear SINR of propagated signals, and set their ``overlaps`` and ``mix``."""
    overlaps, mix = signals.overlaps, signals.mix
    for i in range(len(mix)):
        for j in range(i + 1):
            spatial = _inner(signals.returns[i], signals.returns[j])
            temporal = _inner(signals.received[i], signals.received[j])
            overlaps[0, i, j], overlaps[0, j, i] = spatial, spatial.conjugate()
            overlaps[1, i, j], overlaps[1, j, i] = temporal, temporal.conjugate()
            overlaps[2, i, j] = spatial * temporal
        mix[i] = -overlaps[2, i, 0]
    solve_shifted(overlaps[2], 1.0, mix, 1)
    mix[0] = 1.0
    sinr = 0.0
    for j in range(len(mix)):
        sinr += (overlaps[0, 0, j] * overlaps[1, 0, j] * mix[j]).real
    return max(sinr, MIN_SINR)


@inner_kernel
def add_sinr_gradient(problem: Problem, signals: Signals, scale: float, surface: bool) -> None:
    """Add ``scale`` times the SINR's gradient, 2 Re Σ c_q ⟨W, d(r_q p_q)⟩. Call ``radar_sinr`` first."""
    mix, column_gradient = signals.mix, signals.row_scratch[1]
    for q in range(len(mix)):
        pulse_gradient = signals.received_gradient[q]
        fill(pulse_gradient, 0.0)
        fill(column_gradient, 0.0)
        for j in range(len(mix)):
            share = 2 * scale * mix[q].conjugate() * mix[j]
            spatial, temporal = share * signals.overlaps[0, q, j], share * signals.overlaps[1, q, j]
            for slot in range(len(pulse_gradient)):
                pulse_gradient[slot] += spatial * signals.received[j, slot]
            for m in range(len(column_gradient)):
                column_gradient[m] += temporal * signals.returns[j, m]
        back_to_design(problem, signals, q, surface)
        if surface:
            back_from_return(problem, signals, q, column_gradient)


@inner_kernel
def decibels(ratio: float) -> float:
    """Return a power ratio in dB."""
    return 10 * np.log10(ratio)


def mvdr_filter(signals: Signals) -> np.ndarray:
    """Return W, complex (M, L). Call ``radar_sinr`` first."""
    return (signals.returns.T * signals.mix) @ signals.received[: len(signals.mix)]
