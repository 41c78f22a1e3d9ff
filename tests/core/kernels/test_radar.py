from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given
from scipy.io import loadmat

import oracle
import risdfrc
from risdfrc.kernels.links import update_links
from risdfrc.kernels.packing import pack_design
from risdfrc.kernels.surface import phasor
from risdfrc.metrics import propagated
from risdfrc.optimal.direct.lagrangian import new_lagrangian, symbol_level_gradient
from samples import REFERENCE, REFERENCE_ROWS, SMALL, instances, random_design, reference_instance


@pytest.mark.parametrize("row", [r for r in REFERENCE_ROWS if "zf-ris" not in r["file"]], ids=lambda r: r["file"])
def test_sinr_is_the_authors(row):
    saved = loadmat(REFERENCE / row["file"], squeeze_me=True)
    design = risdfrc.Design(saved["x"].reshape(20, 6).T, saved.get("phi"))
    assert risdfrc.evaluate(reference_instance(row), design).sinr_db == pytest.approx(saved["VSINR"][-1], abs=1e-6)


@given(instances())
@example(SMALL.changed(clutter_angles_deg=(), clutter_range_bins=()).draw(0))
@example(SMALL.changed(users=1, samples=1).draw(0))
@example(SMALL.changed(clutter_range_bins=(8, 0, 7)).draw(0))
def test_sinr_and_filter_are_the_dense_formula(instance):
    design = random_design(instance)
    assert risdfrc.evaluate(instance, design).sinr_db == pytest.approx(oracle.sinr_db(instance, design), abs=1e-6)
    target, covariance = oracle.echoes(instance, design.waveform, design.reflection)
    whitened = np.linalg.solve(covariance, target)
    expected = whitened / np.vdot(target, whitened)
    found = risdfrc.receive_filter(instance, design).ravel(order="F")
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("min_amplitude", [1.0, 0.2])
def test_gradients_match_finite_differences(min_amplitude):
    @given(instances(min_amplitude=min_amplitude))
    def check(instance):
        size = instance.antennas * instance.samples
        phases = np.random.default_rng(1).uniform(-3, 3, size + instance.ris_elements)
        problem, signals = pack_design(instance, random_design(instance))
        update_links(problem, signals)
        terms = new_lagrangian(problem, signals, len(phases))

        def dense(at):
            waveform = instance.amplitude * np.exp(1j * at[:size]).reshape(instance.antennas, -1)
            phi = oracle.amplitude(instance, at[size:]) * np.exp(1j * at[size:])
            return -size / 2 * np.log(oracle.sinr(instance, waveform, phi))

        def compiled(at):
            return symbol_level_gradient(problem, signals, terms, 2.0, at, True)

        expected = oracle.slopes(dense if instance.qos == "none" else compiled, phases, 1e-5)
        compiled(phases)
        np.testing.assert_allclose(terms.gradients[1], expected, atol=2e-4 * max(np.abs(expected).max(), 1))

    check()


def test_phasor_is_the_exponential():
    phases = np.r_[np.linspace(-7, 7, 999), np.pi, -np.pi, 0]
    np.testing.assert_allclose([phasor(phase) for phase in phases], np.exp(1j * phases), rtol=0, atol=3e-15)


def test_phasor_has_unit_modulus_at_any_finite_phase():
    generator = np.random.default_rng(0)
    signs = generator.choice([-1, 1], 6000)
    exponents = np.r_[generator.uniform(0, 20, 5000), generator.uniform(20, 308, 1000)]
    phases = signs * 10**exponents
    np.testing.assert_allclose([abs(phasor(phase)) for phase in phases], 1, rtol=0, atol=3e-15)
    assert np.isnan(phasor(np.nan))


def test_a_design_is_scored_as_given():
    instance = SMALL.changed(qos="none", clutter_rcs=0).draw(0)
    design = random_design(instance)
    plain, doubled = (
        risdfrc.evaluate(instance, risdfrc.Design(k * design.waveform, design.reflection)) for k in (1, 2)
    )
    assert plain.feasible and not doubled.feasible
    assert doubled.sinr_db == pytest.approx(plain.sinr_db + 20 * np.log10(2))
    assert not risdfrc.evaluate(instance, risdfrc.Design(design.waveform, design.reflection * (1 + 1e-8))).feasible


def test_a_design_without_reflection_does_without_the_surface():
    instance = SMALL.draw(0)
    waveform = random_design(instance).waveform
    expected = 10 * np.log10(oracle.sinr(instance, waveform, np.zeros(16)))
    assert risdfrc.evaluate(instance, risdfrc.Design(waveform)).sinr_db == pytest.approx(expected)


def test_a_design_that_does_not_fit_is_named():
    instance = SMALL.draw(0)
    design = random_design(instance)
    with pytest.raises(risdfrc.InputError, match="waveform is 8×4.*need 4×8; transpose it"):
        risdfrc.evaluate(instance, risdfrc.Design(design.waveform.T, design.reflection))
    with pytest.raises(risdfrc.InputError, match="reflection has a NaN"):
        risdfrc.Design(design.waveform, [np.nan])


def exact_sinr(instance, design):
    """Return the Schur complement of the echoes' Gram matrix, in rational arithmetic on real and imaginary parts."""
    signals = propagated(instance, design)[1]
    rational = np.vectorize(Fraction, otypes=[object])
    columns = []
    for back, pulse in zip(signals.returns, signals.received, strict=False):
        a, b, c, d = (rational(part) for part in (back.real, back.imag, pulse.real, pulse.imag))
        real, imag = (np.outer(a, c) - np.outer(b, d)).ravel(), (np.outer(a, d) + np.outer(b, c)).ravel()
        columns += [np.r_[real, imag], np.r_[-imag, real]]
    gram = np.array(columns) @ np.array(columns).T
    for last in range(len(gram) - 1, 1, -1):
        gram = gram[:last, :last] - np.outer(gram[last, :last], gram[last, :last]) / (gram[last, last] + 1)
    return float(gram[0, 0])


@pytest.mark.parametrize("clutter_rcs", [1, 1e4, 1e8, 1e12])
@pytest.mark.parametrize(("precoding", "antennas"), [("symbol", 1), ("symbol", 2), ("linear", 1), ("linear", 4)])
def test_extreme_clutter_is_cancelled_as_in_exact_arithmetic(precoding, antennas, clutter_rcs):
    sizes = {"antennas": antennas, "users": 1, "samples": 2, "ris_elements": 0, "clutter_range_bins": (0, 0, 0)}
    levels = {"power_dbw": 40, "radar_noise_dbm": -120, "clutter_rcs": clutter_rcs}
    instance = risdfrc.Scenario(precoding=precoding, qos="none", **sizes, **levels).draw(0)
    waveform = instance.amplitude * np.exp(1j * np.random.default_rng(0).uniform(-3, 3, (antennas, 2)))
    design = risdfrc.Design(waveform / 2**0.5 if precoding == "linear" else waveform)
    sinr_db = risdfrc.evaluate(instance, design).sinr_db
    assert sinr_db == pytest.approx(10 * np.log10(exact_sinr(instance, design)), abs=1e-6)
    assert sinr_db <= risdfrc.upper_bound_db(instance)
    signals = propagated(instance, design)[1]
    weights = risdfrc.receive_filter(instance, design)
    heard = [
        abs(np.vdot(weights, np.outer(*echo))) ** 2 for echo in zip(signals.returns, signals.received, strict=False)
    ]
    assert 10 * np.log10(heard[0] / (sum(heard[1:]) + np.linalg.norm(weights) ** 2)) == pytest.approx(sinr_db, abs=0.01)


def test_clutter_beyond_double_precision_is_refused():
    instance = SMALL.draw(0)
    design = random_design(instance)
    for score in (risdfrc.evaluate, risdfrc.receive_filter):
        with pytest.raises(risdfrc.InputError, match="clutter's echo is .* up to 260 dB"):
            score(instance, risdfrc.Design(1e16 * design.waveform, design.reflection))
