from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import oracle
import risdfrc
from risdfrc.envs.observations.prices import PRICE_ROWS
from samples import EFFECTS, SMALL

NAMES = (*PRICE_ROWS.directions, *PRICE_ROWS.states)
FIRST_STEP = np.pi / 2


def made(scenario=SMALL, **keywords):
    return gym.make("RISDFRC-v0", scenario=scenario, observation="prices", **keywords).unwrapped


def rows(observation):
    return dict(zip(NAMES, observation.reshape(len(NAMES), -1).astype(float), strict=True))


def followed(env, direction, seed):
    observation, info = env.reset(seed=seed)
    for _ in range(env.task.interface.episode_steps):
        observation, *_, info = env.step(rows(observation)[direction])
    return rows(observation), info


def test_the_radar_slope_is_that_of_the_dense_sinr():
    env = made()
    squashed = rows(env.reset(seed=0)[0])["radar_slope"][:32]
    slopes = []
    for turn in 1e-5 * np.eye(32).reshape(-1, 4, 8):
        turned = (replace(env.design, waveform=env.design.waveform * np.exp(1j * sign * turn)) for sign in (1, -1))
        slopes.append(np.subtract(*(oracle.sinr_db(env.instance, each) for each in turned)) / 2e-5 * np.log(10) / 10)
    np.testing.assert_allclose(FIRST_STEP * squashed / (1 - np.abs(squashed)), 16 * np.array(slopes), atol=1e-3)


@pytest.mark.parametrize("hardware", [{"phase_bits": 1}, {"phase_bits": 2, "min_amplitude": 0.2}])
def test_the_turns_to_the_best_levels_end_where_no_single_element_gains(hardware):
    env = made(risdfrc.Scenario(qos="none", **hardware), episode_steps=100)
    followed(env, "radar_turn", 0)
    design, levels = env.design, np.unique(env.design.reflection.round(12))
    reached = oracle.sinr_db(env.instance, design)
    assert len(levels) > 1
    for element in range(0, 64, 5):
        for level in levels:
            surface = np.where(np.arange(64) == element, level, design.reflection)
            assert oracle.sinr_db(env.instance, replace(design, reflection=surface)) < reached + 0.01


def test_the_priced_turns_lead_to_the_solvers_optimum_and_the_radar_turns_do_not():
    env, gaps = made(episode_steps=96), []
    for seed in range(6):
        assert followed(env, "radar_turn", seed)[1]["violated_symbols"] > 4
        table, info = followed(env, "priced_turn", seed)
        assert info["violated_symbols"] <= 1 and table["top_price"][0] > 0
        gaps.append(info["sinr_db"] - risdfrc.solve(env.instance, "direct").sinr_db)
    assert -0.3 < np.mean(gaps) < 0.05


@pytest.mark.parametrize("changes", [*EFFECTS.values(), {"ris_elements": 0}, {"qos": "none"}, {"qos": "mmse"}])
def test_observations_stay_in_their_space_and_states_are_shared_by_a_group(changes):
    env = made(SMALL.changed(**changes), episode_steps=4)
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-2, 2, (4, *env.action_space.shape)):
        observation = env.step(action)[0]
        assert observation in env.observation_space
        states = observation.reshape(len(NAMES), -1)[len(PRICE_ROWS.directions) :]
        assert (states[:, 8:32] == states[:, :24]).all() and (states[:, 33:] == states[:, 32:-1]).all()


def test_a_control_mode_sees_its_own_columns():
    joint, waveform = made(), made(control="waveform")
    assert rows(joint.reset(seed=0)[0])["is_ris"].tolist() == [0] * 32 + [1] * 16
    assert rows(waveform.reset(seed=0)[0])["is_ris"].tolist() == [0] * 32


def test_prices_are_an_environments_own_and_do_not_move_when_it_is_only_observed():
    envs, single = gym.make_vec("RISDFRC-Small-v0", 2, observation="prices", threads=1), made()
    envs.reset(seed=0)
    single.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (4, 2, 48)):
        stepped = envs.step(action)[0][1]
        np.testing.assert_array_equal(stepped, single.step(action[1])[0])
        observations = envs.reset(options={"reset_mask": np.array([True, False])})[0]
        np.testing.assert_array_equal(observations[1], stepped)
        assert rows(observations[0])["top_price"][0] == 0 < rows(stepped)["top_price"][0]
