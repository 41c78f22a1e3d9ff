import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import risdfrc
from samples import SMALL


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", risdfrc.InputWarning)
        yield


def scenario_of(name, **keywords):
    return gym.make(name, **keywords).unwrapped.task.scenario


def test_a_scenario_file_changes_only_what_it_sets(tmp_path):
    (tmp_path / "site.toml").write_text('qos = "zf"\nusers = 3')
    assert scenario_of("RISDFRC-Small-v0", scenario=tmp_path / "site.toml") == SMALL.changed(qos="zf", users=3)
    assert scenario_of("RISDFRC-Large-v0", ris_elements=8).ris_elements == 8
    assert scenario_of("RISDFRC-Large-v0", scenario=risdfrc.Scenario(ris_elements=8)).ris_elements == 8


@pytest.mark.parametrize(
    "keywords", [{"scenario": "zf"}, {"scenario": risdfrc.Scenario()}, {"instances": [risdfrc.Scenario().draw(0)]}]
)
def test_an_ids_size_that_is_replaced_by_a_default_is_named(keywords):
    with pytest.warns(risdfrc.InputWarning, match="ris_elements=64 in place of 256"):
        gym.make("RISDFRC-Large-v0", **keywords)


def test_a_scenario_beside_finished_instances_is_named():
    with pytest.warns(risdfrc.InputWarning, match="scenario is not used"):
        gym.make("RISDFRC-v0", scenario="zf", instances=SMALL.draw(0))


def test_tracking_what_cannot_move_is_named(tmp_path):
    risdfrc.save_instance(SMALL.draw(0), tmp_path / "site.npz")
    with pytest.raises(risdfrc.InputError, match="cannot move"):
        gym.make("RISDFRC-Tracking-v0", instances=tmp_path / "site.npz")
    env = gym.make("RISDFRC-Tracking-v0", instances=[SMALL.draw(0)], episode_steps=2)
    env.reset(options={"instance": SMALL.draw_pulses(3, 0)})
    with pytest.warns(risdfrc.InputWarning, match="cannot move"):
        env.reset()


def test_a_files_own_names_can_be_mapped(tmp_path):
    arrays = SMALL.draw(0).arrays()
    np.savez(tmp_path / "own.npz", G=arrays.pop("bs_to_ris"), reciprocal=False, **arrays)
    env = gym.make("RISDFRC-Small-v0", instances=tmp_path / "own.npz", names={"bs_to_ris": "G"})
    env.reset()
    assert env.unwrapped.instance.fingerprint() == SMALL.draw(0).fingerprint()


@pytest.mark.parametrize(
    ("keywords", "cure"),
    [
        ({"N": 8}, "ris_elements=8"),
        ({"power_dbm": 30}, "power_dbw=0"),
        ({"frameskip": 1}, "keyword argument 'frameskip'"),
    ],
)
def test_an_unknown_keyword_is_our_error_and_pythons(keywords, cure):
    with pytest.raises(risdfrc.InputError, match=cure) as caught:
        gym.make("RISDFRC-v0", **keywords)
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("name", ["RISDFRC-v0", "RISDFRC-Large-v0"])
def test_a_spec_with_a_scenario_survives_json(name):
    scenario = SMALL.changed(qos_snr_db=(5, 7), phase_bits=2)
    spec = EnvSpec.from_json(gym.make(name, scenario=scenario).spec.to_json())
    assert scenario_of(spec) == scenario


def test_call_answers_as_gymnasiums_own_vector_environment_does():
    ours, theirs = (gym.make_vec("RISDFRC-Small-v0", 2, mode) for mode in (None, "sync"))
    ours.reset(seed=0), theirs.reset(seed=0)
    assert [each.fingerprint() for each in ours.call("instance")] == [e.fingerprint() for e in theirs.call("instance")]
    for name in ("action_space", "render_mode", "task"):
        assert ours.get_attr(name) == theirs.get_attr(name)
