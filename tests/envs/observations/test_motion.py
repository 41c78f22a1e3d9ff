import gymnasium as gym
import numpy as np
import pytest

from risdfrc.envs.observations.motion import MOTION_ROWS

NAMES = (*MOTION_ROWS.directions, *MOTION_ROWS.states)


def rows(observation):
    return dict(zip(NAMES, observation.reshape(len(NAMES), -1), strict=True))


def played(direction, seed, **keywords):
    """Yield the table and the instance of each pulse, and the SINR, while following one direction."""
    env = gym.make("RISDFRC-Tracking-v0", observation="motion", episode_steps=12, **keywords).unwrapped
    observation, info = env.reset(seed=seed)
    for _ in range(12):
        assert observation in env.observation_space
        yield rows(observation), env.instance, info["sinr_db"]
        observation, *_, info = env.step(rows(observation)[direction])


def test_a_still_target_is_expected_where_it_is():
    for table, *_ in played("turn", 0, target_speed_deg=0):
        np.testing.assert_allclose(table["turn_ahead"], table["turn"], atol=1e-6)
        assert table["speed"][0] == pytest.approx(0, abs=1e-6)


def test_the_speed_is_that_of_the_pulse_to_come():
    tables, pulses, _ = zip(*played("turn", 1), strict=True)
    assert tables[0]["speed"][0] == 0
    for table, now, later in zip(tables[1:], pulses[1:], pulses[2:], strict=False):
        moved = 2 * np.linalg.norm(later.target_ris - now.target_ris) / np.linalg.norm(now.target_ris)
        assert table["speed"][0] == pytest.approx(moved / (1 + moved), rel=1e-2)


def test_turning_ahead_beats_turning_to_the_current_pulse():
    def mean_db(direction):
        return np.mean([sinr for seed in range(5) for *_, sinr in played(direction, seed, target_speed_deg=0.5)])

    assert mean_db("turn_ahead") > mean_db("turn") + 0.3
