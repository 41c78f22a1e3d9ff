import numpy as np
import pytest

import oracle
import risdfrc
from samples import SMALL, random_design


def gaussian(generator, *shape):
    return generator.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("target", ["fluctuating", "steady"])
def test_detection_probability_is_a_simulated_radars(target):
    instance = SMALL.changed(power_dbw=29, clutter_rcs=30, samples=4, target_rcs=2).draw(0)
    design, generator, trials = random_design(instance), np.random.default_rng(0), 200_000
    echo, *clutter = (h @ design.waveform.ravel(order="F") for h in oracle.echo_matrices(instance, design.reflection))
    absent = 30**0.5 * gaussian(generator, trials, 3) @ clutter + 1e-11**0.5 * gaussian(generator, trials, 16)
    amplitudes = 2**0.5 * (gaussian(generator, trials, 1) if target == "fluctuating" else 1)
    weights = risdfrc.receive_filter(instance, design).ravel(order="F").conj()
    threshold = np.quantile(np.abs(absent @ weights), 0.98)
    detected = np.mean(np.abs((absent + amplitudes * echo) @ weights) > threshold)
    assert 0.1 < detected < 0.9
    assert risdfrc.detection_probability(instance, design, 0.02, target) == pytest.approx(detected, abs=0.01)


@pytest.mark.parametrize("order", [2, 3, 4, 8])
@pytest.mark.parametrize("repaired", [False, True])
def test_symbol_error_rate_is_simulated_receivers(order, repaired):
    instance = SMALL.changed(psk_order=order, user_noise_dbm=-30, qos_snr_db=(-8, -3)).draw(0)
    design = risdfrc.repair(instance, random_design(instance)) if repaired else random_design(instance)
    received = oracle.user_signals(instance, design) + 1e-3 * gaussian(np.random.default_rng(0), 30_000, 2, 8)
    wrong = np.abs(np.angle(received / instance.symbols)) > np.pi / order
    np.testing.assert_allclose(risdfrc.symbol_error_rates(instance, design), wrong.mean(axis=(0, 2)), atol=0.004)
