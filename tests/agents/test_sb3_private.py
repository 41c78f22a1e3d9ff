import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from risdfrc.agents.sb3_private import last_observations, restart_episodes, skip_episode_statistics


class CountingResets(gym.Wrapper):
    resets = 0

    def reset(self, **keywords):
        self.resets += 1
        return super().reset(**keywords)


def new_model(algorithm, env):
    return PPO("MlpPolicy", env, n_steps=4, batch_size=4, n_epochs=1) if algorithm is PPO else TD3("MlpPolicy", env)


@pytest.mark.parametrize("algorithm", [PPO, TD3])
def test_learning_on_resets_the_environment_only_when_asked(algorithm):
    env = CountingResets(gym.make("Pendulum-v1"))
    model = new_model(algorithm, env).learn(4).learn(4, reset_num_timesteps=False)
    assert env.resets == 1
    restart_episodes(model)
    model.learn(4, reset_num_timesteps=False)
    assert env.resets == 2


@pytest.mark.parametrize("algorithm", [PPO, TD3])
def test_episode_statistics_are_gathered_unless_skipped(algorithm):
    model = new_model(algorithm, gym.make("Pendulum-v1", max_episode_steps=2)).learn(4)
    assert len(model.ep_info_buffer) == 2
    skip_episode_statistics(model)
    assert len(model.learn(4, reset_num_timesteps=False).ep_info_buffer) == 2


def test_a_model_keeps_its_last_observations():
    env = VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")]))
    seen, original = last_observations(new_model(TD3, env).learn(4))
    np.testing.assert_allclose(original, env.get_original_obs())
    np.testing.assert_allclose(seen, env.normalize_obs(original))
