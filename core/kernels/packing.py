"""Conversion of instances and designs to the arrays of the kernels."""

from functools import lru_cache
from typing import Any

import numpy as np

from risdfrc.design import Design, check_fits
from risdfrc.instance import Instance, sample_amplitude
from risdfrc.kernels.arrays import MODEL, ProblemArrays, Signals, new_signals
from risdfrc.physics import PHYSICS_NAMES, QOS_METRICS, Physics, known_qos, watts
from risdfrc.signal_model import signal_model


def qos_amplitudes(physics: Physics, users: int) -> np.ndarray:
    """Return σ√Γ for each user, in √W."""
    return np.broadcast_to(np.sqrt(watts(physics.user_noise_dbm) * 10 ** (np.array(physics.qos_snr_db) / 10)), users)


def waveform_unit(physics: Physics, antennas: int) -> float:
    """Return what the kernels' waveform is in units of: a sample's modulus √(P/M), or a precoder's full norm √P."""
    return sample_amplitude(physics.power_dbw, 1 if physics.precoding == "linear" else antennas)


def _echo_amplitudes(physics: Physics) -> np.ndarray:
    rcs = np.r_[physics.target_rcs, np.broadcast_to(physics.clutter_rcs, len(physics.clutter_range_bins))]
    return np.sqrt(rcs / watts(physics.radar_noise_dbm))


def _symbol_parts(physics: Physics, users: int, samples: int, known: bool) -> tuple[np.ndarray, ...]:
    doppler = np.r_[physics.target_doppler, np.broadcast_to(physics.clutter_doppler, len(physics.clutter_range_bins))]
    echo_weights = np.exp(2j * np.pi * np.outer(doppler, np.arange(samples)))
    echo_weights *= _echo_amplitudes(physics)[:, None]
    needed = qos_amplitudes(physics, users) * 10 ** (physics.qos_margin_db / 20 if known else 0)
    return (
        np.vstack([echo_weights, np.outer(1 / needed, np.ones(samples))]),
        np.array([0, *physics.clutter_range_bins] + [0] * users, np.int64),
        (physics.mmse_tolerance_w**0.5 if physics.qos == "mmse" else 0.0) / needed,
    )


def _linear_parts(physics: Physics, users: int, samples: int, streams: int) -> tuple[np.ndarray, ...]:
    """The radar sees the pulse √L·W with no delays, and a user its streams over σ."""
    gains = np.r_[samples**0.5 * _echo_amplitudes(physics), np.full(users, watts(physics.user_noise_dbm) ** -0.5)]
    return np.outer(gains, np.ones(streams, complex)), np.zeros(len(gains), np.int64), np.zeros(users)


@lru_cache(maxsize=32)
def _fixed_parts(
    values: tuple, antennas: int, users: int, samples: int, columns: int, known: bool
) -> tuple[np.ndarray, ...]:
    """Return the weights without the symbols, the delays, the radii and the model: what all draws share."""
    physics = Physics(**dict(zip(PHYSICS_NAMES, values, strict=True)))
    if physics.precoding == "linear":
        weights, delays, radii = _linear_parts(physics, users, samples, columns)
    else:
        weights, delays, radii = _symbol_parts(physics, users, samples, known)
    targets = physics.physics() | (known_qos(physics, users) if known else {})
    sinr_targets = np.zeros(users)
    if physics.qos == "sinr":
        sinr_targets[:] = 10 ** (np.array(targets["qos_snr_db"]) / 10)
    model = (
        1 + len(physics.clutter_range_bins),
        physics.reciprocal,
        QOS_METRICS.index(physics.qos),
        targets["qos_rate"] if physics.qos == "rate" else 0.0,
        np.sin(np.pi / physics.psk_order),
        np.cos(np.pi / physics.psk_order),
        2**physics.phase_bits if physics.phase_bits else 0,
        physics.min_amplitude,
        physics.amplitude_offset_rad,
        physics.amplitude_exponent,
    )
    return weights * waveform_unit(physics, antennas), delays, radii, sinr_targets, np.array([model], MODEL)


def pack_batch(physics: Any, arrays: dict[str, np.ndarray], known: bool = False, columns: int = 0) -> ProblemArrays:
    """Return a batch of problems from a scenario or an instance, and arrays with the batch as a first axis.

    With ``known``, it is the batch of ``Instance.as_known``. ``columns`` is the waveform's, if not our methods' own.
    """
    count, elements, antennas = arrays["bs_to_ris"].shape
    users, columns = physics.users, columns or signal_model(physics).columns(physics)
    fixed = _fixed_parts(tuple(physics.physics().values()), antennas, users, physics.samples, columns, known)
    weights, delays, radii, sinr_targets, model = (part[None].repeat(count, axis=0) for part in fixed)
    if physics.precoding == "symbol":
        weights[:, -users:] *= arrays["symbols"].conj() / np.abs(arrays["symbols"])
        if "clutter_range_bins" in arrays:  # On a site they follow the drawn positions.
            delays[:, 1:-users] = arrays["clutter_range_bins"]

    def links(side: str) -> np.ndarray:
        truth = arrays[f"user_{side}"]
        user_rows = arrays.get(f"user_{side}_estimate", truth) if known else truth
        return np.concatenate([arrays[f"target_{side}"][:, None], arrays[f"clutter_{side}"], user_rows], axis=1)

    def planes(array: np.ndarray) -> np.ndarray:
        split = np.empty((count, 2, array.shape[1], elements))
        split[:, 0], split[:, 1] = array.real, array.imag
        return split

    link = planes(arrays["bs_to_ris"].swapaxes(1, 2))
    return ProblemArrays(
        link, planes(links("ris")), np.ascontiguousarray(links("direct")), weights, delays, radii, sinr_targets, model
    )


def batch_of_one(instance: Instance) -> dict[str, np.ndarray]:
    """Return an instance's arrays with a batch axis."""
    return {name: array[None] for name, array in instance.arrays().items()}


def pack(instance: Instance, columns: int = 0) -> ProblemArrays:
    """Return the instance's true channels as the kernels take them."""
    return ProblemArrays(*(array[0] for array in pack_batch(instance, batch_of_one(instance), columns=columns)))


def pack_design(instance: Instance, design: Design) -> tuple[ProblemArrays, Signals]:
    """Return the problem, and signals that hold the design exactly as given.

    A design with no reflection at all is one for the instance without its surface.
    """
    if isinstance(design, Design) and design.reflection.size == 0:
        instance = instance.without_ris()
    check_fits(instance, design)
    problem = pack(instance, design.waveform.shape[1])
    signals = new_signals(problem)
    signals.waveform[:] = design.waveform / waveform_unit(instance, instance.antennas)
    signals.reflection[:] = design.reflection.real, design.reflection.imag
    return problem, signals


def unpack_design(instance: Instance, signals: Signals) -> Design:
    """Return the design that the signals hold."""
    waveform = waveform_unit(instance, instance.antennas) * signals.waveform
    return Design(waveform, signals.reflection[0] + 1j * signals.reflection[1])
