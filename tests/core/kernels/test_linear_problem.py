"""Linear precoding's scores, repair and refusals, against dense formulas, simulation and cvxpy."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import oracle
import risdfrc
from risdfrc import Design, InputError, Scenario, evaluate, repair
from risdfrc.kernels.linear_repair import balanced_precoder
from samples import EFFECTS

LINEAR = Scenario(precoding="linear", antennas=4, ris_elements=12, users=3, samples=8)
LINEAR_EFFECTS = [{}, *(EFFECTS[name] for name in ("bits", "amplitude", "reciprocal", "fading"))]


def gaussian(generator, *shape):
    return generator.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def random_design(instance, seed, streams=None, share=1.0):
    generator = np.random.default_rng(seed)
    precoder = gaussian(generator, instance.antennas, streams or instance.users + 1)
    precoder *= share * 10 ** (instance.power_dbw / 20) / np.linalg.norm(precoder)
    return Design(precoder, np.exp(2j * np.pi * generator.random(instance.ris_elements)))


def scaled_rows(instance, design):
    rows = instance.user_direct + (instance.user_ris * design.reflection) @ instance.bs_to_ris
    return rows * (10 ** (instance.power_dbw / 10) / oracle.watts(instance.user_noise_dbm)) ** 0.5


def sinr_cones(instance, design, precoder):
    """Return the SINR constraints on a precoder in units of √P, with the phases of the design's own streams."""
    rows, ratio = scaled_rows(instance, design), 10 ** (instance.qos_snr_db / 20)
    cones = []
    for user, row in enumerate(rows):
        size, others = np.linalg.norm(row), np.arange(precoder.shape[1]) != user
        received = row / size * np.exp(-1j * np.angle(row @ design.waveform[:, user])) @ precoder
        cones.append(ratio * cp.norm(cp.hstack([received[others], [1 / size]])) <= cp.real(received[user]))
    return cones


@pytest.mark.parametrize("effect", LINEAR_EFFECTS)
@pytest.mark.parametrize("streams", [3, 4, 8])
def test_the_radar_sinr_is_that_of_the_explicit_pulse(effect, streams):
    instance = LINEAR.changed(clutter_rcs=(1e3, 10, 100), **effect).draw(streams)
    design = random_design(instance, 1, streams)
    assert evaluate(instance, design).sinr_db == pytest.approx(oracle.linear_sinr_db(instance, design), abs=1e-8)


def test_the_receive_filter_passes_the_matched_echo_unchanged():
    instance = LINEAR.draw(0)
    design, streams = random_design(instance, 0), oracle.streams(4, 8)
    echo = oracle.echoes(instance, design.waveform @ streams, design.reflection)[0].reshape(4, 8, order="F")
    assert np.vdot(risdfrc.receive_filter(instance, design), echo @ streams.conj().T / 8**0.5) == pytest.approx(1)


def test_the_users_sinr_is_that_of_a_simulation():
    instance, generator = LINEAR.changed(user_noise_dbm=-30).draw(2), np.random.default_rng(0)
    design = random_design(instance, 3)
    sent = gaussian(generator, 4, 200_000)
    heard = oracle.user_signals(instance, design) @ sent + 1e-3 * gaussian(generator, 3, 200_000)
    gains = np.mean(heard * sent[:3].conj(), axis=1)
    measured = np.abs(gains) ** 2 / np.mean(np.abs(heard - gains[:, None] * sent[:3]) ** 2, axis=1)
    metrics = evaluate(instance, design)
    # The simulated √SINR has a standard error of about 0.002.
    np.testing.assert_allclose(10 ** (np.array(metrics.user_sinr_db) / 20), measured**0.5, atol=0.008)
    assert metrics.sum_rate == pytest.approx(np.log2(1 + measured).sum(), abs=0.02)


def test_feasibility_ends_at_the_tolerances():
    radar_only = LINEAR.changed(qos="none").draw(0)
    design = random_design(radar_only, 0)
    metrics = evaluate(radar_only, design)
    assert metrics.feasible and evaluate(radar_only, random_design(radar_only, 0, share=0.5)).feasible
    assert evaluate(radar_only, random_design(radar_only, 0, share=1.01)).modulus_error == pytest.approx(0.01)
    assert not evaluate(radar_only, random_design(radar_only, 0, share=1 + 1e-8)).feasible
    needs = np.add(metrics.user_sinr_db, [0.004, 0.005, 0.005])
    assert evaluate(replace(radar_only, qos="sinr", qos_snr_db=needs), design).violated_symbols == 2
    for extra, feasible in ((0.0009, True), (0.0011, False)):
        assert evaluate(replace(radar_only, qos="rate", qos_rate=metrics.sum_rate + extra), design).feasible == feasible


@pytest.mark.parametrize("need_db", [0, 20, 40])
def test_repair_makes_the_smallest_move_and_keeps_the_power(need_db):
    instance = LINEAR.changed(qos_snr_db=need_db).draw(need_db)
    design = random_design(instance, 5)
    repaired, precoder = repair(instance, design), cp.Variable((4, 4), complex=True)
    oracle.assert_linear_feasible(instance, repaired)
    constraints = [cp.norm(precoder, "fro") <= 1, *sinr_cones(instance, design, precoder)]
    cp.Problem(cp.Minimize(cp.norm(precoder - design.waveform / 10, "fro")), constraints).solve(cp.CLARABEL)
    least = np.linalg.norm(precoder.value / np.linalg.norm(precoder.value) - design.waveform / 10)
    assert np.linalg.norm(repaired.waveform) == pytest.approx(10)
    assert np.linalg.norm(repaired.waveform - design.waveform) / 10 == pytest.approx(least, rel=0.002)
    np.testing.assert_allclose(repair(instance, repaired).waveform, repaired.waveform, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_repair_succeeds_just_when_the_power_suffices(seed):
    instance = LINEAR.changed(qos_snr_db=30).draw(seed)
    design, precoder = random_design(instance, seed), cp.Variable((4, 3), complex=True)
    least = cp.Problem(cp.Minimize(cp.norm(precoder, "fro")), sinr_cones(instance, design, precoder)).solve(cp.CLARABEL)
    for spare_db in (0.02, -0.02):
        tight = replace(instance, power_dbw=20 + 20 * np.log10(least) + spare_db)
        assert evaluate(tight, repair(tight, design)).feasible == (spare_db > 0)


@pytest.mark.parametrize("effect", LINEAR_EFFECTS[:3])
@pytest.mark.parametrize(
    "qos", [{"qos_snr_db": (0, 35, 12)}, {"qos_rate": 5}, {"qos_rate": 45}, {"qos_rate": 30, "users": 6}], ids=str
)
def test_repair_fixes_any_start_and_is_blind_to_the_radar(effect, qos):
    instance = LINEAR.changed(qos="rate" if "qos_rate" in qos else "sinr", **qos, **effect).draw(1)
    other_radar = replace(instance, target_direct=instance.clutter_direct[0], clutter_rcs=1e4)
    for share in (0, 1e-3, 1, 50):
        design = random_design(instance, 2, share=share)
        repaired = repair(instance, design)
        oracle.assert_linear_feasible(instance, repaired)
        np.testing.assert_array_equal(repair(other_radar, design).waveform, repaired.waveform)


@pytest.mark.parametrize("qos", [{"qos_snr_db": 150}, {"qos": "rate", "qos_rate": 1000}, {"users": 6}], ids=str)
def test_an_impossible_need_ends_infeasible_within_the_budget(qos):
    instance = LINEAR.changed(**qos).draw(0)
    deaf = replace(instance, user_direct=0 * instance.user_direct, user_ris=0 * instance.user_ris)
    for each in (instance, deaf):
        metrics = evaluate(each, repair(each, random_design(each, 0)))
        assert metrics.violated_symbols and metrics.modulus_error < 1e-9


def test_a_margin_raises_what_repair_aims_for():
    instance = LINEAR.changed(qos_margin_db=3, qos_snr_db=20).draw(0)
    design = repair(instance, random_design(instance, 0))
    metrics = evaluate(instance, design)
    assert 22.999 < min(metrics.user_sinr_db) < 23.1
    # From a far start a user may end above its share of a sum rate, so this starts on the floor itself.
    on_floor = replace(instance, qos="rate", qos_rate=metrics.sum_rate)
    gained = evaluate(on_floor, repair(on_floor, design)).sum_rate - metrics.sum_rate
    assert gained == pytest.approx(3 * np.log2(10**0.3), abs=0.01)


def test_an_instance_needs_no_symbols():
    drawn, symbol_level = LINEAR.draw(4), LINEAR.changed(precoding="symbol", qos="ci").draw(4)
    assert drawn.symbols is None and drawn.qos == "sinr"
    built = risdfrc.Instance(precoding="linear", samples=8, **drawn.arrays())
    converted = replace(symbol_level, precoding="linear", qos="sinr")
    assert built.fingerprint() == converted.fingerprint() == pickle.loads(pickle.dumps(drawn)).fingerprint()
    assert replace(drawn, samples=16).fingerprint() != drawn.fingerprint()
    assert replace(symbol_level, symbols=symbol_level.symbols[:, :5]).samples == 5
    with pytest.raises(InputError, match="symbols is missing"):
        risdfrc.Instance(**drawn.arrays())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"precoding": "linear", "qos": "ci"}, "qos='ci' needs precoding='symbol'"),
        ({"qos": "sinr"}, "qos='sinr' needs precoding='linear'"),
        ({"precoding": "linear", "qos": "rate"}, "needs qos_rate"),
        ({"precoding": "linear", "qos": "sinr", "qos_rate": 3}, "qos_rate needs"),
        ({"qos_rate": 3}, "qos_rate needs"),
        ({"precoding": "linear", "psk_order": 8}, "psk_order needs precoding='symbol'"),
        ({"precoding": "linear", "clutter_doppler": (0, 0.1, 0)}, "clutter_doppler needs"),
        ({"precoding": "linear", "samples": 2}, "raise samples"),
        ({"precoding": "liner"}, "did you mean 'linear'"),
    ],
)
def test_a_senseless_combination_is_refused_by_name(parameters, message):
    with pytest.raises(InputError, match=message):
        Scenario(**parameters)


def test_a_precoder_of_the_wrong_shape_and_symbol_errors_are_refused():
    instance = LINEAR.draw(0)
    for shape, message in (
        ((4, 2), "at least the 3"),
        ((4, 9), "at most the 8"),
        ((3, 4), "transpose"),
        ((4,), "is 4"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate(instance, Design(np.ones(shape), np.ones(12)))
    with pytest.raises(InputError, match="user_sinr_db"):
        risdfrc.symbol_error_rates(instance, random_design(instance, 0))


@pytest.mark.parametrize("seed", range(20))
def test_users_are_balanced_where_only_interference_limits_them(seed):
    # With one antenna and no noise to speak of, equal targets leave each user an SINR of one.
    rows = 1e20 * gaussian(np.random.default_rng(seed), 2, 1)
    received = np.abs(rows @ balanced_precoder(rows, np.ones(2))) ** 2
    own = received.diagonal()
    assert own / (received.sum(axis=1) - own + 1) == pytest.approx([1, 1], rel=1e-4)
