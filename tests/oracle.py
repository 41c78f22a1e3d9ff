"""The paper's formulas as written, with dense ML×ML matrices. Nothing here uses the product's kernels."""

from dataclasses import replace

import numpy as np


def watts(dbm):
    return 10 ** (dbm / 10) / 1000


def echo_matrices(instance, phi):
    """Return each H̃_q, the target's first."""
    antennas, samples, link = instance.antennas, instance.samples, instance.bs_to_ris
    dopplers = np.r_[instance.target_doppler, np.broadcast_to(instance.clutter_doppler, instance.clutter_sources)]
    directs, reflecteds = (
        [instance.target_direct, *instance.clutter_direct],
        [instance.target_ris, *instance.clutter_ris],
    )
    matrices = []
    for direct, reflected, delay, doppler in zip(
        directs, reflecteds, [0, *instance.clutter_range_bins], dopplers, strict=True
    ):
        row = direct + reflected @ np.diag(phi) @ link
        column = row if instance.reciprocal else direct.conj() + link.conj().T @ np.diag(phi) @ reflected.conj()
        turning = np.diag(np.exp(2j * np.pi * doppler * np.arange(samples)))
        matrices.append(np.kron(turning, np.outer(column, row)) @ np.eye(antennas * samples, k=-antennas * delay))
    return matrices


def echoes(instance, waveform, phi):
    """Return the target's echo at unit amplitude, and the covariance of clutter and noise."""
    target, *clutter = (matrix @ waveform.ravel(order="F") for matrix in echo_matrices(instance, phi))
    covariance = watts(instance.radar_noise_dbm) * np.eye(len(target), dtype=complex)
    for rcs, echo in zip(np.broadcast_to(instance.clutter_rcs, len(clutter)), clutter, strict=True):
        covariance += rcs * np.outer(echo, echo.conj())
    return target, covariance


def sinr(instance, waveform, phi):
    target, covariance = echoes(instance, waveform, phi)
    return instance.target_rcs * np.vdot(target, np.linalg.solve(covariance, target)).real


def sinr_db(instance, design):
    return 10 * np.log10(sinr(instance, design.waveform, design.reflection))


def user_signals(instance, design):
    return (
        instance.user_direct + instance.user_ris @ np.diag(design.reflection) @ instance.bs_to_ris
    ) @ design.waveform


def qos_shortfall(instance, design):
    """Return by how much each symbol breaks the paper's inequality for its metric, in units of σ√Γ."""
    needed = np.sqrt(watts(instance.user_noise_dbm) * 10 ** (np.reshape(instance.qos_snr_db, (-1, 1)) / 10))
    turned = user_signals(instance, design) * np.exp(-1j * np.angle(instance.symbols))
    if instance.qos == "ci":
        half = np.pi / instance.psk_order
        return (np.abs(turned.imag) * np.cos(half) - (turned.real - needed) * np.sin(half)) / needed
    error = np.abs(turned - np.maximum(turned.real / needed, 1) * needed)
    return (error - (instance.qos == "mmse") * instance.mmse_tolerance_w**0.5) / needed


def amplitude(instance, phases):
    swing = ((np.sin(phases - instance.amplitude_offset_rad) + 1) / 2) ** instance.amplitude_exponent
    return (1 - instance.min_amplitude) * swing + instance.min_amplitude


def assert_surface(instance, design):
    phases = np.angle(design.reflection)
    np.testing.assert_allclose(np.abs(design.reflection), amplitude(instance, phases), 1e-9)
    if instance.phase_bits:
        np.testing.assert_allclose(np.exp(1j * phases * 2**instance.phase_bits), 1, atol=1e-8)


def assert_feasible(instance, design):
    np.testing.assert_allclose(
        np.abs(design.waveform), (10 ** (instance.power_dbw / 10) / instance.antennas) ** 0.5, 1e-9
    )
    assert_surface(instance, design)
    if instance.qos != "none":
        assert qos_shortfall(instance, design).max() <= 1e-3


def slopes(function, point, step=1e-6):
    """Return the gradient by central differences."""
    return np.array(
        [(function(point + step * e) - function(point - step * e)) / (2 * step) for e in np.eye(len(point))]
    )


def streams(count, samples):
    """Return orthogonal streams of unit power: rows of the DFT matrix."""
    return np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(samples)) / samples)


def linear_sinr_db(instance, design):
    """Return the dense radar SINR of the explicit pulse W·S, with all clutter in the target's range bin."""
    pulse = design.waveform @ streams(design.waveform.shape[1], instance.samples)
    same_bin = replace(instance, clutter_range_bins=(0,) * instance.clutter_sources)
    return 10 * np.log10(sinr(same_bin, pulse, design.reflection))


def user_sinrs(instance, design):
    powers = np.abs(user_signals(instance, design)) ** 2
    own = powers.diagonal().copy()
    np.fill_diagonal(powers, 0)
    return own / (powers.sum(axis=1) + watts(instance.user_noise_dbm))


def weighted_rate(instance, design):
    return np.sum(np.multiply(instance.user_weights, np.log2(1 + user_sinrs(instance, design))))


def assert_linear_feasible(instance, design):
    assert np.linalg.norm(design.waveform) ** 2 <= 10 ** (instance.power_dbw / 10) * (1 + 2e-9)
    assert_surface(instance, design)
    sinrs = user_sinrs(instance, design)
    if instance.qos == "sinr":
        assert (sinrs >= 0.999 * 10 ** (np.array(instance.qos_snr_db) / 10)).all()
    if instance.qos == "rate":
        assert np.log2(1 + sinrs).sum() >= instance.qos_rate - 1e-3
    if instance.radar_sinr_db is not None:
        assert linear_sinr_db(instance, design) >= instance.radar_sinr_db + 10 * np.log10(0.999)
