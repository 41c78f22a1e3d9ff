"""Conversion of instances and designs to the arrays of the kernels."""

from functools import lru_cache

import numpy as np

from risdfrc.design import Design, check_fits
from risdfrc.instance import Instance, sample_amplitude
from risdfrc.kernels.problem import MODEL, Problem, Signals, new_signals
from risdfrc.physics import PHYSICS_NAMES, QOS_METRICS, Physics, watts


def qos_amplitudes(physics: Physics, users: int) -> np.ndarray:
    """Return σ√Γ for each user, in √W."""
    return np.broadcast_to(np.sqrt(watts(physics.user_noise_dbm) * 10 ** (np.array(physics.qos_snr_db) / 10)), users)


@lru_cache(maxsize=32)
def _fixed_parts(values: tuple, antennas: int, users: int, samples: int, known: bool) -> tuple[np.ndarray, ...]:
    """Return the weights without the symbols, the delays, the radii and the model: what all draws share."""
    physics = Physics(**dict(zip(PHYSICS_NAMES, values, strict=True)))
    sources = len(physics.clutter_range_bins)
    rcs = np.r_[physics.target_rcs, np.broadcast_to(physics.clutter_rcs, sources)]
    doppler = np.r_[physics.target_doppler, np.broadcast_to(physics.clutter_doppler, sources)]
    echo_weights = np.exp(2j * np.pi * np.outer(doppler, np.arange(samples)))
    echo_weights *= np.sqrt(rcs / watts(physics.radar_noise_dbm))[:, None]
    needed = qos_amplitudes(physics, users) * 10 ** (physics.qos_margin_db / 20 if known else 0)
    weights = np.vstack([echo_weights, np.outer(1 / needed, np.ones(samples))])
    model = (
        1 + sources,
        physics.reciprocal,
        QOS_METRICS.index(physics.qos),
        np.sin(np.pi / physics.psk_order),
        np.cos(np.pi / physics.psk_order),
        2**physics.phase_bits if physics.phase_bits else 0,
        physics.min_amplitude,
        physics.amplitude_offset_rad,
        physics.amplitude_exponent,
    )
    return (
        weights * sample_amplitude(physics.power_dbw, antennas),
        np.array([0, *physics.clutter_range_bins] + [0] * users, np.int64),
        (physics.mmse_tolerance_w**0.5 if physics.qos == "mmse" else 0.0) / needed,
        np.array([model], MODEL),
    )


def pack_batch(physics: Physics, arrays: dict[str, np.ndarray], known: bool = False) -> Problem:
    """Return a batch of problems from an instance's arrays with the batch as a first axis.

    With ``known``, it is the batch of ``Instance.as_known``.
    """
    count, elements, antennas = arrays["bs_to_ris"].shape
    _, users, samples = arrays["symbols"].shape
    fixed = _fixed_parts(tuple(physics.physics().values()), antennas, users, samples, known)
    weights, delays, radii, model = (part[None].repeat(count, axis=0) for part in fixed)
    weights[:, -users:] *= arrays["symbols"].conj() / np.abs(arrays["symbols"])

    def links(side: str) -> np.ndarray:
        truth = arrays[f"user_{side}"]
        user_rows = arrays.get(f"user_{side}_estimate", truth) if known else truth
        return np.concatenate([arrays[f"target_{side}"][:, None], arrays[f"clutter_{side}"], user_rows], axis=1)

    def planes(array: np.ndarray) -> np.ndarray:
        split = np.empty((count, 2, array.shape[1], elements))
        split[:, 0], split[:, 1] = array.real, array.imag
        return split

    link = planes(arrays["bs_to_ris"].swapaxes(1, 2))
    return Problem(link, planes(links("ris")), np.ascontiguousarray(links("direct")), weights, delays, radii, model)


def batch_of_one(instance: Instance) -> dict[str, np.ndarray]:
    """Return an instance's arrays with a batch axis."""
    return {name: array[None] for name, array in instance.arrays().items()}


def pack(instance: Instance) -> Problem:
    """Return the instance's true channels as the kernels take them."""
    return Problem(*(array[0] for array in pack_batch(instance, batch_of_one(instance))))


def pack_design(instance: Instance, design: Design) -> tuple[Problem, Signals]:
    """Return the problem, and signals that hold the design exactly as given.

    A design with no reflection at all is one for the instance without its surface.
    """
    if isinstance(design, Design) and design.reflection.size == 0:
        instance = instance.without_ris()
    check_fits(instance, design)
    problem = pack(instance)
    signals = new_signals(problem)
    signals.waveform[:] = design.waveform / instance.amplitude
    signals.reflection[:] = design.reflection.real, design.reflection.imag
    return problem, signals


def unpack_design(instance: Instance, signals: Signals) -> Design:
    """Return the design that the signals hold."""
    return Design(instance.amplitude * signals.waveform, signals.reflection[0] + 1j * signals.reflection[1])
