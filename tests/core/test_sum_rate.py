"""The sum rate as a problem: parameters, scores, gradients, repair, files and sites."""

from dataclasses import replace

import numpy as np
import pytest
from site_samples import SITE

import oracle
import risdfrc
from risdfrc import Design, InputError, InputWarning, Instance, Scenario, evaluate, repair
from risdfrc.kernels.links import clear_gradients
from risdfrc.kernels.radar import radar_sinr
from risdfrc.kernels.rate import add_radar_shortfall_gradient, add_rate_gradient
from risdfrc.metrics import propagated
from risdfrc.presets import PRESETS
from samples import RATE, RATE_EFFECTS, random_precoder

LINEAR = {"precoding": "linear"}
DOWNLINK = risdfrc.load_scenario("downlink").changed(ris_elements=6)
UNITS = {"power_dbw": 20, "user_noise_dbm": -60, "precoding": "linear", "objective": "rate"}


def user_channels(instance):
    return {name: getattr(instance, name) for name in ("bs_to_ris", "user_direct", "user_ris")}


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"objective": "rate"}, "needs precoding='linear'"),
        (LINEAR | {"radar_sinr_db": 5}, "radar_sinr_db is a floor under objective='rate'"),
        (UNITS | {"qos_rate": 5}, "cannot put a floor on it"),
        (UNITS | {"qos": "rate"}, "cannot put a floor on it"),
        (UNITS | {"user_weights": [1, 2]}, "user_weights has 2 values, but there are 3 users"),
        (UNITS | {"user_weights": [0, 0, 0]}, "all zero"),
        (UNITS | {"user_weights": [1, -1, 1]}, "user_weights"),
        ({"target_angle_deg": None}, "give a target"),
        (UNITS | {"target_angle_deg": None, "radar_sinr_db": 0}, "give a target"),
        (UNITS | {"target_angle_deg": None, "clutter_angles_deg": [5], "clutter_range_bins": [0]}, "no radar"),
    ],
)
def test_senseless_combinations_are_refused_by_name(parameters, message):
    with pytest.raises(InputError, match=message):
        Scenario(**parameters)


@pytest.mark.parametrize(
    ("parameters", "name"),
    [
        (LINEAR | {"user_weights": [2, 1, 1]}, "user_weights"),
        (UNITS | {"qos_snr_db": 10}, "qos_snr_db"),
        (UNITS | {"radar_sinr_db": 5, "qos_margin_db": 3}, "qos_margin_db"),
        (UNITS | {"target_angle_deg": None, "target_rcs": 2}, "target_rcs"),
        ({"bs_user_m": None, "bs_user_exponent": 4}, "bs_user_exponent"),
    ],
)
def test_a_parameter_that_cannot_act_is_named(parameters, name):
    with pytest.warns(InputWarning, match=f"{name} has no effect"):
        Scenario(**parameters)


def test_nobody_gets_a_floor_unasked():
    assert Scenario(**UNITS).qos == Scenario(**LINEAR).changed(objective="rate").qos == "none"
    assert Scenario(**LINEAR, qos_snr_db=20).changed(objective="rate").qos == "sinr"
    assert risdfrc.load_scenario("linear-rate").changed(objective="rate").qos == "none"
    assert RATE.changed(objective="radar").radar_sinr_db is None


def test_the_margin_raises_the_users_floors_and_not_the_radars():
    known = RATE.changed(qos="sinr", qos_snr_db=3, qos_margin_db=4).draw(0).as_known()
    assert (known.qos_snr_db, known.radar_sinr_db) == (7, RATE.radar_sinr_db)


@pytest.mark.parametrize("effect", RATE_EFFECTS)
def test_the_score_and_the_radar_floor_follow_the_dense_formulas(effect):
    instance = RATE.changed(**RATE_EFFECTS[effect]).draw(1)
    design = random_precoder(instance)
    assert evaluate(instance, design).sum_rate == pytest.approx(oracle.weighted_rate(instance, design))
    radar_db = oracle.linear_sinr_db(instance, design)
    for above_db, violated in [(-0.01, 0), (0.01, 1)]:
        floored = replace(instance, qos="none", radar_sinr_db=radar_db + above_db)
        assert evaluate(floored, design).violated_symbols == violated


def test_the_gradients_equal_finite_differences():
    instance = RATE.changed(radar_sinr_db=20).draw(0)
    design = random_precoder(instance)
    size = design.waveform.size
    unit = 10 ** (instance.power_dbw / 20)

    def value(point):
        entries = point.view(complex)
        moved = Design(unit * entries[:size].reshape(design.waveform.shape), entries[size:])
        missing = 1 - np.log1p(10 ** (oracle.linear_sinr_db(instance, moved) / 10)) / np.log1p(100)
        return oracle.weighted_rate(instance, moved) - 3 * missing

    problem, signals = propagated(instance, design)
    clear_gradients(signals)
    add_rate_gradient(problem, signals, 1.0, True)
    add_radar_shortfall_gradient(problem, signals, radar_sinr(signals), -3.0, True)
    found = np.r_[signals.waveform_gradient.ravel(), [1, 1j] @ signals.reflection_gradient].view(float)
    point = np.r_[design.waveform.ravel() / unit, design.reflection].view(float)
    np.testing.assert_allclose(found, oracle.slopes(value, point), atol=1e-6)


@pytest.mark.parametrize("floors", [{}, {"qos": "sinr", "qos_snr_db": 3}])
@pytest.mark.parametrize("share", [0, 0.3, 1, 5])
def test_repair_restores_the_floors_and_is_blind_to_the_weights(floors, share):
    for instance in map(RATE.changed(**floors).draw, range(3)):
        design = random_precoder(instance, share)
        repaired = repair(instance, design)
        oracle.assert_linear_feasible(instance, repaired)
        assert (repair(replace(instance, user_weights=(0, 9, 1)), design).waveform == repaired.waveform).all()
        np.testing.assert_allclose(repair(instance, repaired).waveform, repaired.waveform, atol=1e-12)


@pytest.mark.parametrize("missing_db", [0.1, 3])
def test_repair_moves_hardly_more_than_the_least_that_meets_the_radar_floor(missing_db):
    instance = RATE.changed(clutter_angles_deg=[]).draw(0)
    design = random_precoder(instance)
    instance = replace(instance, radar_sinr_db=evaluate(instance, design).sinr_db + missing_db)
    # Without clutter the SINR is in proportion to the power along one beam, so the least move is a rotation toward it.
    row = instance.target_direct + (instance.target_ris * design.reflection) @ instance.bs_to_ris
    full = np.linalg.norm(design.waveform)
    along = np.linalg.norm(row @ design.waveform) / (np.linalg.norm(row) * full)
    least = 2 * full * np.sin((np.arcsin(along * 10 ** (missing_db / 20)) - np.arcsin(along)) / 2)
    assert np.linalg.norm(repair(instance, design).waveform - design.waveform) == pytest.approx(least, rel=0.02)


def test_a_floor_out_of_reach_is_a_failure_that_scores_zero():
    instance = RATE.changed(radar_sinr_db=40).draw(0)
    assert not evaluate(instance, repair(instance, random_precoder(instance))).feasible
    assert risdfrc.objective.objective_of(instance).failure_score([instance]) == 0


def test_an_instance_needs_a_target_only_for_the_radar():
    drawn = DOWNLINK.draw(0)
    assert not (drawn.has_target or drawn.user_direct.any() or drawn.clutter_sources)
    assert Instance(**user_channels(drawn), **UNITS).fingerprint() == drawn.fingerprint()
    with pytest.raises(InputError, match="target_direct and target_ris are missing"):
        Instance(**user_channels(drawn), **UNITS, radar_sinr_db=0)
    with pytest.raises(InputError, match="target_ris is missing"):
        Instance(**user_channels(drawn), **UNITS, target_direct=np.ones(4))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("scenario", "version"),
    [(Scenario(ris_elements=4), 1), (Scenario(ris_elements=4, **LINEAR), 2), (RATE, 3), (DOWNLINK, 3)],
)
def test_instances_of_every_objective_round_trip(tmp_path, scenario, version, suffix):
    stack = [scenario.draw(seed) for seed in range(2)]
    risdfrc.save_instance(stack, tmp_path / f"a{suffix}")
    loaded = risdfrc.load_instances(tmp_path / f"a{suffix}")
    assert [each.fingerprint() for each in loaded] == [each.fingerprint() for each in stack]
    if suffix == ".npz":
        assert np.load(tmp_path / "a.npz")["risdfrc_version"] == version


@pytest.mark.parametrize("axis", [None, 0, -1])
@pytest.mark.parametrize("left_out", [(), ("user_direct",), ("bs_to_ris", "user_ris")])
def test_a_users_file_needs_no_target(tmp_path, axis, left_out):
    scenario = DOWNLINK.changed(users=3, bs_user_m=None if left_out == ("user_direct",) else 30)
    stack = [scenario.draw(seed) for seed in range(1 if axis is None else 5)]
    if "bs_to_ris" in left_out:
        stack = [each.without_ris() for each in stack]
    arrays = user_channels(stack[0])
    if axis is not None:
        arrays = {name: np.stack([getattr(each, name) for each in stack], axis) for name in arrays}
        arrays["stack_axis"] = "last" if axis else "first"
    np.savez(tmp_path / "a.npz", **{name: each for name, each in arrays.items() if name not in left_out})
    loaded = risdfrc.load_instances(tmp_path / "a.npz", **UNITS)
    assert [each.fingerprint() for each in loaded] == [each.fingerprint() for each in stack]
    with pytest.raises(InputError, match="target_direct is missing.*objective='rate' without radar_sinr_db"):
        risdfrc.load_instances(tmp_path / "a.npz", **UNITS, radar_sinr_db=3)


def test_a_scenario_file_can_leave_out_the_target_and_the_direct_paths(tmp_path):
    lines = [
        f'{name} = "none"' if value is None else f"{name} = {value!r}" for name, value in PRESETS["downlink"].items()
    ]
    (tmp_path / "s.toml").write_text("\n".join([*lines, 'qos = "None"']))
    assert risdfrc.load_scenario(tmp_path / "s.toml") == risdfrc.load_scenario("downlink")


def test_a_design_file_holds_no_score_that_cannot_be_attained(tmp_path):
    for instance, absent in [(RATE.changed(radar_sinr_db=40).draw(0), "sum_rate"), (DOWNLINK.draw(0), "sinr_db")]:
        design = random_precoder(instance)
        risdfrc.save_design(instance, design, tmp_path / "d.npz")
        assert absent not in np.load(tmp_path / "d.npz")
        assert (risdfrc.load_design(tmp_path / "d.npz").waveform == design.waveform).all()


def test_a_site_without_a_target_has_the_same_users():
    fixed = SITE | {"users": [{"position_m": [20, 0, 1.5]}, {"position_m": [22, 5, 1.5]}]}
    bare = {name: part for name, part in fixed.items() if name not in ("target", "clutter")}
    scenario = Scenario(site=bare, **UNITS)
    for instance in (scenario.draw(0), *scenario.draw_pulses(2, 0)):
        assert not instance.has_target
        np.testing.assert_allclose(instance.user_ris, Scenario(site=fixed, **UNITS).draw(0).user_ris)
    assert Scenario(**scenario.settings()) == scenario
    assert risdfrc.draw_site(scenario, random_precoder(scenario.draw(0))).axes
    with pytest.raises(InputError, match="site.target is missing"):
        Scenario(site=bare)
