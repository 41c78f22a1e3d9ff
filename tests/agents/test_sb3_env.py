import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import vector
from stable_baselines3 import PPO

from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.envs.wrappers import VectorPerPhase, VectorRiseReward


def small():
    return gym.make_vec("RISDFRC-Small-v0", 2, autoreset_mode="SameStep", episode_steps=3)


def test_a_wrappers_statistics_reach_the_step_that_ends_the_episode():
    env = SB3VecEnv(vector.RecordEpisodeStatistics(small()))
    env.seed(0)
    env.reset()
    steps = [env.step(np.zeros((2, 48))) for _ in range(4)]
    assert ["episode" in infos[1] for *_, infos in steps] == [False, False, True, False]
    last = steps[2][3][1]
    assert last["episode"]["r"] == pytest.approx(sum(rewards[1] for _, rewards, *_ in steps[:3]))
    assert last["sinr_db"] - last["penalty"] == pytest.approx(steps[2][1][1])


def test_attributes_and_methods_are_found_beneath_wrappers():
    envs = small()
    env = SB3VecEnv(vector.ClipReward(VectorRiseReward(envs), -1, 1))
    env.reset()
    assert env.get_attr("task") == [envs.task] * 2
    assert env.env_method("instance", indices=1)[0].fingerprint() == envs.instance(1).fingerprint()
    assert not env.has_attr("absent")


@pytest.mark.parametrize(
    "wrapper",
    [vector.RecordEpisodeStatistics, vector.DictInfoToList, vector.NormalizeReward, vector.ClipAction, VectorPerPhase],
)
def test_ppo_trains_through_a_vector_wrapper(wrapper):
    envs = wrapper(small())
    envs.single_action_space = gym.spaces.Box(-1, 1, envs.single_action_space.shape)  # ClipAction lifts the bounds.
    model = PPO("MlpPolicy", SB3VecEnv(envs), n_steps=4, batch_size=4 * envs.num_envs, n_epochs=1).learn(1)
    assert model.num_timesteps == 4 * envs.num_envs
    assert len(model.ep_info_buffer) == (2 if wrapper is vector.RecordEpisodeStatistics else 0)
