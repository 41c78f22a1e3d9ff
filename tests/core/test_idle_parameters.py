"""A parameter that cannot act is named, wherever it is given, and nothing of ours sets the warning off."""

import json
from dataclasses import replace

import gymnasium as gym
import pytest

import risdfrc
from risdfrc.presets import PRESETS
from risdfrc.study.suites import SUITE_SIZES, find_suite
from risdfrc.study.training.sources import recorded_source
from samples import ROOT, SMALL, random_design

pytestmark = pytest.mark.filterwarnings("error::risdfrc.InputWarning")
RATE = {"precoding": "linear", "qos": "rate", "qos_rate": 5}
IDLE = [
    (RATE, "qos_snr_db", 30),
    (RATE, "qos_snr_db", 10),
    ({"qos": "none"}, "qos_snr_db", (20, 30)),
    ({"qos": "none"}, "qos_margin_db", 3),
    ({"precoding": "linear", "qos": "none"}, "qos_rate", 5),
    ({"qos": "zf"}, "mmse_tolerance_w", 1e-6),
    ({}, "amplitude_exponent", 2),
    ({}, "amplitude_offset_rad", 1),
]


@pytest.mark.parametrize(("setting", "name", "value"), IDLE, ids=str)
def test_an_idle_parameter_is_named_wherever_it_is_given(setting, name, value, tmp_path):
    scenario = SMALL.changed(**setting)
    instance = scenario.draw(0)
    given = setting | {name: value}
    toml = tmp_path / "scenario.toml"
    toml.write_text("users = 2\n" + "\n".join(f"{key} = {json.dumps(each)}" for key, each in given.items()))
    for make in (
        lambda: risdfrc.Scenario(users=2, **given),
        lambda: scenario.changed(**{name: value}),
        lambda: replace(scenario, **{name: value}),
        lambda: risdfrc.Instance(**instance.arrays(), **given),
        lambda: replace(instance, **{name: value}),
        lambda: risdfrc.load_scenario(toml),
        lambda: gym.make("RISDFRC-Small-v0", **given),
        lambda: risdfrc.solve(instance, "aim", **{name: value}),
        lambda: risdfrc.compare(["aim"], toml),
        lambda: risdfrc.sweep(["aim"], {name: [value]}, scenario=scenario),
    ):
        with pytest.raises(risdfrc.InputWarning, match=f"{name} has no effect"):
            make()


@pytest.mark.parametrize(("setting", "name", "value"), IDLE, ids=str)
def test_an_idle_parameter_is_accepted_and_changes_no_score(setting, name, value):
    instance = SMALL.changed(**setting).draw(0)
    with pytest.warns(risdfrc.InputWarning):
        changed = replace(instance, **{name: value})
    design = random_design(instance)
    before, after = (risdfrc.evaluate(each, design) for each in (instance, changed.as_known()))
    assert (after.sinr_db, after.violated_symbols) == (before.sinr_db, before.violated_symbols)


def test_symbols_are_named_under_linear_precoding():
    with pytest.warns(risdfrc.InputWarning, match="symbols has no effect"):
        risdfrc.Instance(**SMALL.draw(0).arrays(), precoding="linear")


def test_our_presets_suites_and_stored_runs_name_nothing(tmp_path):
    for name in {*PRESETS, *SUITE_SIZES}:
        first = find_suite(name, 1, qos=None).first
        risdfrc.save_instance(first.as_known().without_ris(), tmp_path / "one.npz")
        assert risdfrc.load_instance(tmp_path / "one.npz").qos == first.qos
        assert find_suite(name, 1, qos="none").first.qos == "none"
    runs = sorted(ROOT.glob("agents/weights/*/settings.json"))
    assert runs
    for path in runs:
        assert recorded_source(json.loads(path.read_text())["source"]).scenarios()


def test_the_metric_of_a_linear_problem_can_be_switched():
    assert find_suite("linear-rate", 1, qos="sinr").first.qos_rate is None
    rate = find_suite("linear-rate", 1).first
    assert rate.qos_snr_db == 20
    assert find_suite([rate], qos="sinr").first.physics() == find_suite("linear", 1).first.physics()
