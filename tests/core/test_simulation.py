"""Monte Carlo over ``simulate`` against the formulas. Tolerances are about four standard errors."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
import risdfrc
from samples import EFFECTS, SMALL, random_design

PULSES = 20_000
# Random phases then meet clutter that is far above the noise, and make the users err.
LOUD = SMALL.changed(power_dbw=36, clutter_rcs=300.0, target_rcs=2.0, user_noise_dbm=-17)


def case(precoding):
    if precoding == "symbol":
        instance = LOUD.changed(**EFFECTS["doppler"], **EFFECTS["fading"]).draw(3)
        return instance, random_design(instance)
    instance = LOUD.changed(precoding="linear").draw(3)
    design = random_design(instance)
    return instance, risdfrc.Design(design.waveform[:, :3] / 3**0.5, design.reflection)


def filter_outputs(instance, design, target):
    samples = risdfrc.simulate(instance, design, 0, pulses=PULSES, target=target)
    radar = samples.radar
    if instance.precoding == "linear":
        radar = radar @ samples.symbols.conj().swapaxes(1, 2) / instance.samples**0.5
    return np.sum(risdfrc.receive_filter(instance, design).conj() * radar, axis=(1, 2)), samples.amplitudes[:, 0]


@pytest.mark.parametrize("precoding", ["symbol", "linear"])
def test_the_filtered_echoes_have_the_sinr_of_evaluate(precoding):
    instance, design = case(precoding)
    outputs, amplitudes = filter_outputs(instance, design, "fluctuating")
    sinr = np.mean(np.abs(amplitudes) ** 2) / np.mean(np.abs(outputs - amplitudes) ** 2)
    assert 10 * np.log10(sinr) == pytest.approx(risdfrc.evaluate(instance, design).sinr_db, abs=0.17)


@pytest.mark.parametrize("precoding", ["symbol", "linear"])
@pytest.mark.parametrize("target", ["fluctuating", "steady"])
def test_a_threshold_detects_as_often_as_detection_probability_says(precoding, target):
    instance, design = case(precoding)
    interference = instance.target_rcs / 10 ** (risdfrc.evaluate(instance, design).sinr_db / 10)
    instance = replace(instance, target_rcs=3 * interference)  # A SINR at which the two kinds of target differ.
    threshold = -np.log(0.05) * interference
    shares = [
        np.mean(np.abs(filter_outputs(instance, design, each)[0]) ** 2 > threshold) for each in ("absent", target)
    ]
    expected = risdfrc.detection_probability(instance, design, 0.05, target)
    assert shares[0] == pytest.approx(0.05, abs=0.006)
    assert shares[1] == pytest.approx(expected, abs=0.014)


@pytest.mark.parametrize("order", [2, 8])
def test_the_users_decide_wrongly_as_often_as_symbol_error_rates_says(order):
    instance = SMALL.changed(psk_order=order, user_noise_dbm=-25, qos_snr_db=-3.0).draw(1)
    design = risdfrc.repair(instance, random_design(instance))
    samples = risdfrc.simulate(instance, design, 0, pulses=PULSES)
    wrong = np.abs(np.angle(samples.users * samples.symbols.conj())) > np.pi / order
    expected = risdfrc.symbol_error_rates(instance, design)
    assert expected.min() > 0.02
    np.testing.assert_allclose(wrong.mean(axis=(0, 2)), expected, atol=0.005)


def test_the_users_streams_arrive_with_the_sinr_of_evaluate():
    instance, design = case("linear")
    samples = risdfrc.simulate(instance, design, 0, pulses=PULSES)
    own = samples.symbols[:, : instance.users]
    gains = np.mean(samples.users * own.conj(), axis=(0, 2))
    rest = np.mean(np.abs(samples.users - gains[:, None] * own) ** 2, axis=(0, 2))
    expected = risdfrc.evaluate(instance, design).user_sinr_db
    np.testing.assert_allclose(10 * np.log10(np.abs(gains) ** 2 / rest), expected, atol=0.2)


def test_one_pulse_is_the_dense_formula_plus_noise_that_no_design_changes():
    instance = case("symbol")[0]
    noises = []
    for design in (random_design(instance, 0), random_design(instance, 1)):
        samples = risdfrc.simulate(instance, design, 5)
        echoes = [each @ design.waveform.ravel(order="F") for each in oracle.echo_matrices(instance, design.reflection)]
        radar = samples.radar.ravel(order="F") - samples.amplitudes @ echoes
        noises.append(np.r_[radar, (samples.users - oracle.user_signals(instance, design)).ravel()])
    np.testing.assert_allclose(*noises, rtol=1e-8)


def test_bad_input_is_named():
    instance, design = case("symbol")
    for arguments, text in [
        ({"target": "swerling"}, "unknown target"),
        ({"pulses": 10**9}, "pulses"),
        ({"seed": -1}, "seed"),
    ]:
        with pytest.raises(risdfrc.InputError, match=text):
            risdfrc.simulate(instance, design, **arguments)
    with pytest.raises(risdfrc.InputError, match="reflection"):
        risdfrc.simulate(instance, risdfrc.Design(design.waveform, np.ones(3)))
