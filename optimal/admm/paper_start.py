"""The two published starts of ADMM-MM: that of the paper's text, and that of the authors' code.

Both choose the RIS by channel gain, and then the waveform with the best worst-case QoS. The text counts the users'
channel gains; the code, which drew the paper's figures, leaves them out.
"""

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.links import update_links
from risdfrc.kernels.problem import NO_QOS, Problem, Signals
from risdfrc.kernels.qos import QOS_TOLERANCE
from risdfrc.kernels.surface import set_surface
from risdfrc.optimal.admm.waveform_step import blank_waveform_step, tie_waveform_to_symbols
from risdfrc.optimal.precoder import steer


def channel_gain_start(problem: Problem, seed: int, with_users: bool) -> np.ndarray:
    """Return the N phases that maximise the target's channel gain less the clutter's, ``with_users`` plus theirs."""
    link, rows = (planes[0] + 1j * planes[1] for planes in (problem.bs_to_ris, problem.ris_rows))
    signs = np.ones(len(rows))
    signs[1 : problem.model[0]["echoes"]] = -1
    if not with_users or problem.model[0]["qos"] == NO_QOS:
        signs[problem.model[0]["echoes"] :] = 0
    # With this much of ‖φ‖² added the objective is convex, so turning φ to its gradient never lowers it.
    shift = (np.abs(rows[signs < 0]) ** 2 @ np.sum(np.abs(link) ** 2, axis=0)).sum()
    phi = np.exp(1j * np.random.default_rng(seed).uniform(-np.pi, np.pi, rows.shape[1]))
    for _ in range(2000):
        effective = problem.direct_rows + (rows * phi) @ link.T
        gradient = signs @ (rows.conj() * (effective @ link.conj()))
        previous, phi = phi, np.exp(1j * np.angle(gradient + shift * phi))
        if np.abs(phi - previous).max(initial=0) < 1e-4:
            break
    return np.angle(phi)


def paper_start(problem: Problem, signals: Signals, seed: int, with_users: bool) -> bool:
    """Set the signals to the channel-gain RIS and its most reliable waveform; return whether that can meet the QoS."""
    # cvxpy takes longer to import than a solve from the round-trip start takes.
    from risdfrc.optimal.admm.cvxpy_engine import most_reliable_waveform

    set_surface(problem, signals, channel_gain_start(problem, seed, with_users))
    update_links(problem, signals)
    steer(problem, signals)
    if problem.model[0]["qos"] == NO_QOS:
        return True
    step = blank_waveform_step(problem)
    tie_waveform_to_symbols(problem, signals, step)
    waveform, least_scaling = most_reliable_waveform(step)
    signals.waveform[:] = np.exp(1j * np.angle(waveform))
    return least_scaling >= 1 - QOS_TOLERANCE


def paper_penalties(instance: Instance, sinr: float) -> tuple[float, float]:
    """Return the first ρ of x and of φ, at modulus one, for both starts: SINR/(LP + NL) in the paper's units."""
    energy = instance.amplitude**2
    penalty = sinr / (instance.samples * (instance.antennas * energy + instance.ris_elements))
    return penalty * energy, penalty
