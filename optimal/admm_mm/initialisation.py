"""Where ADMM-MM starts: as the paper's text says, as its authors' code does, or from a design of ours."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from risdfrc.instance import Instance
from risdfrc.kernels.arrays import NO_QOS, ProblemArrays, Signals, power
from risdfrc.kernels.compiled import inner_kernel
from risdfrc.kernels.links import back_from_return, back_to_design, clear_gradients, propagate, update_links
from risdfrc.kernels.radar import radar_sinr
from risdfrc.kernels.surface import phase_gradients, set_reflection, set_waveform
from risdfrc.kernels.symbol_qos import QOS_TOLERANCE, add_user_gradients, qos_residual
from risdfrc.kernels.symbol_repair import repair_waveform
from risdfrc.optimal.admm_mm.subproblems import blank_waveform_step, tie_waveform_to_symbols
from risdfrc.optimal.initialisation import climb_on_hardware, round_trip_optima
from risdfrc.optimal.precoders import steer

_MENDING_ROUNDS = 4
_TURNS = np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]


def current_sinr(problem: ProblemArrays, signals: Signals) -> float:
    """Propagate the signals' design and return its SINR."""
    propagate(problem, signals)
    return radar_sinr(signals)


@dataclass(frozen=True)
class Candidate:
    """A design at modulus one."""

    waveform: np.ndarray
    reflection: np.ndarray
    violated: np.ndarray
    """(L,): the slots that miss the QoS."""
    sinr: float

    @property
    def rank(self) -> tuple[int, float]:
        """What makes one candidate better than another."""
        return -int(self.violated.sum()), self.sinr

    def restore(self, signals: Signals) -> None:
        """Put the design in the signals."""
        signals.waveform[:], signals.reflection[:] = self.waveform, self.reflection


def mended(problem: ProblemArrays, signals: Signals) -> Candidate:
    """Give the signals' waveform modulus one, and mend it."""
    signals.waveform[:] = np.exp(1j * np.angle(signals.waveform))
    update_links(problem, signals)
    violated = repair_waveform(problem, signals, _MENDING_ROUNDS)
    return Candidate(signals.waveform.copy(), signals.reflection.copy(), violated, current_sinr(problem, signals))


def with_best_slots(problem: ProblemArrays, signals: Signals) -> Candidate:
    """Mend the signals' waveform, and the target's beam at several turns; keep each slot's strongest on the target."""
    own = mended(problem, signals)
    if problem.model[0]["qos"] == NO_QOS:
        return own
    steer(problem, signals)
    waveforms, violated = [own.waveform, *(_TURNS * signals.waveform)], [own.violated]
    for waveform in waveforms[1:]:
        violated.append(repair_waveform(problem, signals._replace(waveform=waveform), 0))
    stack, missed, slots = np.array(waveforms), np.array(violated), np.arange(len(own.violated))
    best = np.where(missed, -1.0, np.abs(signals.rows[0] @ stack)).argmax(axis=0)
    signals.waveform[:] = stack[best, :, slots].T
    return Candidate(signals.waveform.copy(), own.reflection, missed[best, slots], current_sinr(problem, signals))


_STEPS = 60
_WEIGHTS = np.geomspace(2.0, 50.0, _STEPS)
_STEP_SIZES_RAD = np.geomspace(0.3, 0.05, _STEPS)
_MOMENTUM = 0.7


@inner_kernel
def _set_log_energy_gradient(values: np.ndarray, scale: float, gradient: np.ndarray) -> None:
    """Set the gradient of (scale/2)·log ‖values‖²."""
    energy = 1e-300
    for i in range(len(values)):
        energy += power(values[i])
    for i in range(len(values)):
        gradient[i] = values[i] * (1 / energy) * scale


@inner_kernel
def _set_gradients(problem: ProblemArrays, signals: Signals, weight: float, urgency: np.ndarray, margin: float) -> None:
    """Set the gradients of (ML/2)·log(the target's echo energy) − (weight/2)·Σ urgency·(distance to the set/reach)²."""
    model, size = problem.model[0], float(signals.waveform.size)
    clear_gradients(signals)
    _set_log_energy_gradient(signals.received[0], size, signals.received_gradient[0])
    back_to_design(problem, signals, 0, True)
    _set_log_energy_gradient(signals.returns[0], size, signals.row_scratch[1])
    back_from_return(problem, signals, 0, signals.row_scratch[1])
    for user in range(len(signals.user_rms)):
        link, user_rms = model.echoes + user, signals.user_rms[user]
        for slot in range(len(urgency)):
            miss = qos_residual(signals.received[link, slot], model, problem.radii[user], margin * user_rms)
            signals.received_gradient[link, slot] = miss * (-weight * urgency[slot] / user_rms**2)
    add_user_gradients(problem, signals, True)


@inner_kernel
def _climb(
    problem: ProblemArrays, signals: Signals, phases: np.ndarray, urgency: np.ndarray, margin: float, work: np.ndarray
) -> None:
    slopes, means, squares = work[:2], work[2], work[3]
    for step in range(_STEPS + 1):
        set_waveform(signals, phases)
        set_reflection(problem, signals, phases[signals.waveform.size :])
        propagate(problem, signals)
        if step == _STEPS:
            break
        _set_gradients(problem, signals, _WEIGHTS[step], urgency, margin)
        phase_gradients(problem, signals, phases, slopes)
        rate = max(1 / (step + 1), 0.1)
        for i in range(len(phases)):
            means[i] += (1 - _MOMENTUM) * (slopes[1, i] - means[i])
            squares[i] += rate * (slopes[1, i] ** 2 - squares[i])
            phases[i] += _STEP_SIZES_RAD[step] * means[i] / np.sqrt(squares[i] + 1e-12)


def draw_in(problem: ProblemArrays, signals: Signals, urgency: np.ndarray, margin: float) -> None:
    """Move the signals' design by a fixed number of Adam steps, under a rising penalty on the symbols' misses.

    ``urgency`` weighs each slot's misses, and ``margin`` draws the sets in by that share of a user's reach.
    """
    phases = np.concatenate([np.angle(signals.waveform).ravel(), surface_phases(signals)])
    _climb(problem, signals, phases, urgency, margin, np.zeros((4, len(phases))))


def surface_phases(signals: Signals) -> np.ndarray:
    """Return the N phases of the signals' surface."""
    return np.arctan2(signals.reflection[1], signals.reflection[0])


# Where ADMM-MM starts: a design that aims at the target and meets the QoS. Its moves ignore the clutter.
#
# The x step cannot leave a slot's local optimum, and under a fixed waveform the QoS leaves φ almost no room to change the
# users' channels. The start therefore settles both.

_SURFACES = 3
_ATTEMPTS = 8
_REFINEMENTS = 8
_SETTLED = 0.005
_HOPELESS_SHARE = 0.5
_URGENCY_GROWTH = 4.0
# Where the QoS is low, a symbol at the origin misses its set by next to nothing. A margin makes that miss count.
_MARGIN_PER_ATTEMPT = 0.01


def _meet_qos(problem: ProblemArrays, signals: Signals, generator: np.random.Generator) -> Candidate:
    """Draw the signals' design into the QoS sets. Slots that stay outside start anew, and count for more."""
    antennas, samples = signals.waveform.shape
    urgency, found = np.ones(samples), []
    for attempt in range(_ATTEMPTS):
        draw_in(problem, signals, urgency, attempt * _MARGIN_PER_ATTEMPT)
        found.append(with_best_slots(problem, signals))
        violated = found[-1].violated
        if not violated.any():
            break
        urgency[violated] *= _URGENCY_GROWTH
        signals.waveform[:, violated] = np.exp(2j * np.pi * generator.random((antennas, violated.sum())))
    return max(found, key=attrgetter("rank"))


def _refined(problem: ProblemArrays, signals: Signals, generator: np.random.Generator, best: Candidate) -> Candidate:
    """Draw a candidate in again for as long as that changes it, which it does where the QoS costs much."""
    last = best
    for _ in range(_REFINEMENTS):
        best.restore(signals)
        new = _meet_qos(problem, signals, generator)
        settled = any(new.rank[0] == old.rank[0] and abs(new.sinr / old.sinr - 1) < _SETTLED for old in (best, last))
        best, last = max(best, new, key=attrgetter("rank")), new
        if settled or best.violated.mean() > _HOPELESS_SHARE:
            break
    return best


def aimed_start(problem: ProblemArrays, signals: Signals, seed: int) -> Candidate:
    """Return the best start from the highest maxima of the round-trip gain, each with the target's beam."""
    generator, found = np.random.default_rng(seed), []
    radar_only = problem.model[0]["qos"] == NO_QOS
    for surface in round_trip_optima(problem, generator)[:_SURFACES]:
        set_reflection(problem, signals, surface)
        update_links(problem, signals)
        steer(problem, signals)
        found.append(mended(problem, signals) if radar_only else _meet_qos(problem, signals, generator))
    best = max(found, key=attrgetter("rank"))
    return best if radar_only else _refined(problem, signals, generator, best)


def hardware_start(problem: ProblemArrays, signals: Signals, seed: int) -> Candidate:
    """Return the best start on the problem's real surface from signals that hold a design for an ideal one.

    The surface is rounded to the hardware, and also climbs from there. If both miss the QoS, the better is drawn in.
    """
    waveform, rounded, found = signals.waveform.copy(), surface_phases(signals), []
    for surface in (rounded, climb_on_hardware(problem, rounded)):
        signals.waveform[:] = waveform
        set_reflection(problem, signals, surface)
        found += [mended(problem, signals), with_best_slots(problem, signals)]
    best = max(found, key=attrgetter("rank"))
    if not best.violated.any():
        return best
    best.restore(signals)
    return max(best, _meet_qos(problem, signals, np.random.default_rng(seed)), key=attrgetter("rank"))


# The two published starts of ADMM-MM: that of the paper's text, and that of the authors' code.
#
# Both choose the RIS by channel gain, and then the waveform with the best worst-case QoS. The text counts the users'
# channel gains; the code, which drew the paper's figures, leaves them out.


def channel_gain_start(problem: ProblemArrays, seed: int, with_users: bool) -> np.ndarray:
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


def paper_start(problem: ProblemArrays, signals: Signals, seed: int, with_users: bool) -> bool:
    """Set the signals to the channel-gain RIS and its most reliable waveform; return whether that can meet the QoS."""
    # cvxpy takes longer to import than a solve from the round-trip start takes.
    from risdfrc.optimal.admm_mm.cvxpy_engine import most_reliable_waveform

    set_reflection(problem, signals, channel_gain_start(problem, seed, with_users))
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
