import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import risdfrc
from risdfrc import InputError, SharedPolicy, make_sb3_env
from samples import IDS, SMALL

ID = "RISDFRC-Small-v0"
OBSERVATIONS = ["features", "channels"]


def final_reward(agent, name=ID, **arguments):
    envs = gym.make_vec(name, 32, threads=1, **arguments)
    observations, _ = envs.reset(seed=10**6)
    for _ in range(32):
        observations, rewards, *_ = envs.step(agent.for_task(envs.task)(observations))
    return rewards.mean()


def scrambled(env, **keywords):
    """A model whose gains are far from zero."""
    model = PPO(SharedPolicy, env, n_steps=8, batch_size=8, n_epochs=1, seed=0, **keywords)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.1)
    return model


@pytest.mark.parametrize("observation", OBSERVATIONS)
def test_ppo_learns_from_the_real_reward_and_the_weights_fit_another_size(observation):
    settings = {"n_steps": 32, "batch_size": 256, "n_epochs": 1, "gae_lambda": 0.85, "learning_rate": 2e-3}
    model = PPO(SharedPolicy, make_sb3_env(ID, observation=observation), seed=0, **settings)
    untrained = model.policy.agent()
    trained = model.learn(16_000).policy.agent()
    for sizes in ({}, {"ris_elements": 8, "antennas": 5, "samples": 6}):
        before, after = (final_reward(agent, observation=observation, **sizes) for agent in (untrained, trained))
        assert after > before + 20, (before, after)


@pytest.mark.parametrize("observation", OBSERVATIONS)
@pytest.mark.parametrize(
    "arguments",
    [{}, {"control": "ris"}, {"control": "waveform"}, {"ris_elements": 0}, {"precoding": "linear"}]
    + [{"control": "ris", "tracking": True}, {"precoding": "linear", "control": "ris"}],
    ids=str,
)
def test_every_mode_trains_and_its_plain_arrays_act_as_the_model_does(observation, arguments):
    env = make_sb3_env(ID, 2, observation=observation, episode_steps=3, **arguments)
    model = scrambled(env).learn(8)
    observations = env.reset()
    actions = model.predict(observations, deterministic=True)[0]
    assert actions.shape == (2, *env.action_space.shape) and actions.std() > 0.01
    np.testing.assert_allclose(model.policy.agent()(observations), actions, atol=1e-4)


def test_a_saved_model_acts_the_same_and_goes_on_at_another_size(tmp_path):
    env = make_sb3_env(ID, 2, observation="channels")
    model = scrambled(env, policy_kwargs={"net_arch": [8], "activation_fn": torch.nn.ReLU})
    model.save(tmp_path / "model")
    loaded, observations = PPO.load(tmp_path / "model"), env.reset()
    np.testing.assert_allclose(
        loaded.predict(observations, deterministic=True)[0], model.policy.agent()(observations), atol=1e-5
    )
    larger = scrambled(make_sb3_env(ID, 2, observation="channels", users=3), policy_kwargs=model.policy_kwargs)
    larger.set_parameters(model.get_parameters())
    assert larger.learn(8).num_timesteps == 16


def test_a2c_takes_the_policy_too():
    model = A2C(SharedPolicy, make_sb3_env(ID, 2), seed=0)
    before = model.policy.agent().layers[-1][1]
    assert (model.learn(20).policy.agent().layers[-1][1] != before).any()


@pytest.mark.parametrize("name", IDS)
def test_the_env_pays_rises_and_reports_episodes(name):
    env = make_sb3_env(name, 2, episode_steps=2)
    env.reset()
    first = env.unwrapped.reset_infos[0]
    *_, infos = [env.step(np.zeros((2, *env.action_space.shape)) + 0.3) for _ in range(2)][-1]
    rise = (infos[0]["sinr_db"] - infos[0]["penalty"]) - (first["sinr_db"] - first["penalty"])
    assert infos[0]["episode"]["r"] == pytest.approx(rise, abs=1e-4)


def test_a_users_own_reward_is_kept_without_the_rise():
    envs = gym.wrappers.vector.TransformReward(gym.make_vec(ID, 2, autoreset_mode="SameStep"), np.ones_like)
    model = scrambled(make_sb3_env(envs, rise=False)).learn(8)
    assert (model.rollout_buffer.rewards == 1).all()


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: gym.make(ID), "make the env with make_sb3_env"),
        (lambda: make_sb3_env(gym.make(ID)), "gym.make_vec"),
        (lambda: make_sb3_env(gym.make_vec(ID, 2)), "SameStep"),
        (lambda: make_sb3_env(gym.make_vec(ID, 2), 4), "already made"),
        (lambda: make_sb3_env(gym.make_vec("Pendulum-v1", 2)), "not one of risdfrc's"),
        (lambda: make_sb3_env(ID, 2, action="absolute"), "action='relative'"),
        (lambda: VecFrameStack(make_sb3_env(ID, 2), 2), "wrapper"),
        (lambda: VecNormalize(make_sb3_env(ID, 2, observation="channels")), "do not normalise"),
    ],
)
def test_what_the_policy_cannot_read_is_refused(make, cure):
    with pytest.raises(InputError, match=cure):
        scrambled(make()).learn(8)


def test_an_agent_refuses_observations_that_it_would_misread():
    agent = scrambled(make_sb3_env(ID, 2, observation="channels")).policy.agent()
    with pytest.raises(InputError, match="for_task"):
        agent(gym.make(ID, observation="channels", ris_elements=8).reset()[0])
    with pytest.raises(InputError, match="precoding='symbol'"):
        agent.solve(SMALL.changed(precoding="linear").draw(0), 0)


def test_the_shipped_agent_is_near_the_reference_at_two_sizes():
    for elements, gap_db in ((64, 1.0), (32, 1.5)):
        draws = [risdfrc.Scenario(ris_elements=elements).draw(seed) for seed in range(6)]
        scores = [[risdfrc.solve(each, name).sinr_db for each in draws] for name in ("ppo-channels", "admm-mm")]
        assert np.mean(scores[0]) > np.mean(scores[1]) - gap_db
