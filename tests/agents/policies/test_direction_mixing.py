from dataclasses import replace

import numpy as np
import pytest

import risdfrc
from risdfrc.agents import runs
from risdfrc.agents.agent import MAX_MIXING_WEIGHT, DirectionMixingAgent
from risdfrc.agents.settings import Training
from risdfrc.baselines.gradient_rule import gradient_weights
from risdfrc.envs.observations.prices import PRICE_ROWS
from risdfrc.envs.task import Interface, make_task
from risdfrc.envs.vector import RisDfrcVectorEnv
from samples import SMALL
from training_runs import new_model, train

DIRECTIONS, STATES = len(PRICE_ROWS.directions), len(PRICE_ROWS.states)
GAINS = Training(policy="gains", checkpoints=1)
MODES = [
    {"observation": "prices"},
    {"observation": "prices", "control": "waveform"},
    {"observation": "prices", "ris_elements": 0},
    {"observation": "motion", "control": "ris", "tracking": True},
]


def mean_db(method, count=12):
    # Only the solvers serve the users of draw 9.
    return np.mean([risdfrc.solve(SMALL.draw(10 + seed), method).sinr_db for seed in range(count)])


def test_the_action_is_the_sum_of_each_phases_directions_times_its_clipped_weights():
    random = np.random.default_rng(0)
    layers = tuple(
        (random.normal(size=shape), random.normal(size=shape[0])) for shape in ((9, STATES), (DIRECTIONS, 9))
    )
    directions, states = random.uniform(-0.05, 0.05, (3, DIRECTIONS, 12)), random.random((3, STATES, 12))
    hidden = np.maximum(layers[0][0] @ (2 * states - 1) + layers[0][1][:, None], 0)
    gains = np.clip(layers[1][0] @ hidden + layers[1][1][:, None], -MAX_MIXING_WEIGHT, MAX_MIXING_WEIGHT)
    agent = DirectionMixingAgent(layers, "relu", False, True, Interface(observation="prices"))
    actions = agent(np.hstack([directions, states]).reshape(3, -1))
    np.testing.assert_allclose(actions, (gains * directions).sum(axis=1).clip(-1, 1), atol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_a_stored_agent_acts_as_its_learners_did(tmp_path, mode):
    task = make_task("small", episode_steps=3, **mode)
    model, trainer = new_model(GAINS, task)
    model.learn(3 * trainer.env.num_envs)
    runs.write_settings(tmp_path, GAINS, task.interface)
    runs.write_weights(tmp_path, trainer.agent(model))

    trainer.env.seed(7)
    trainer.env.step(model.predict(trainer.env.reset(), deterministic=True)[0])
    env = RisDfrcVectorEnv(1, **task.arguments())
    env.step(risdfrc.load_agent(tmp_path)(env.reset(seed=7)[0]))
    np.testing.assert_allclose(env.design(0).waveform, trainer.teams[0].unwrapped.design(0).waveform, atol=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_running_the_network_once_for_each_group_changes_no_action(mode):
    task = make_task("small", **mode)
    agent = risdfrc.load_agent("ppo-motion" if task.interface.tracking else "ppo-mixed")
    envs = RisDfrcVectorEnv(2, **task.arguments())
    observations = envs.step(agent(envs.reset(seed=0)[0]))[0]
    np.testing.assert_allclose(agent._player(task)(observations).clip(-1, 1), agent(observations), atol=1e-5)


def test_antithetic_rollouts_play_one_instance_under_opposite_noise_and_get_opposite_rewards():
    _, trainer = new_model(GAINS, make_task("small", observation="prices", episode_steps=2))
    [team] = trainer.teams
    trainer.env.seed(0)
    trainer.env.reset()
    for _ in range(2):
        noise = team.unit_noise().numpy()
        rewards = trainer.env.step(0.5 + 0.3 * noise)[1].reshape(-1, 2, 9)
    prints = [team.unwrapped.instance(env).fingerprint() for env in range(4)]
    assert prints[0] == prints[1] != prints[2] == prints[3]
    np.testing.assert_array_equal(noise[:9], -noise[9:18])
    np.testing.assert_allclose(rewards[:, 0], -rewards[:, 1])
    assert np.abs(rewards).mean() > 0.5


def test_a_run_starts_as_a_copy_of_its_expert(tmp_path):
    task = make_task("small", observation="prices", episode_steps=48)
    folder = train(tmp_path, replace(GAINS, steps=1, learning_rate=1e-9), [task], expert=gradient_weights)
    assert mean_db(folder) == pytest.approx(mean_db("gradient"), abs=0.03)


def test_it_learns_from_its_rewards(tmp_path):
    task = make_task("small", observation="prices", episode_steps=4)
    before = mean_db(train(tmp_path / "before", replace(GAINS, steps=1, learning_rate=1e-9), [task]), 30)
    assert mean_db(train(tmp_path / "after", replace(GAINS, steps=12_000), [task]), 30) > before + 0.1


def test_weights_of_another_observation_are_refused(tmp_path):
    runs.write_settings(tmp_path, GAINS, Interface(observation="prices"))
    runs.write_weights(tmp_path, risdfrc.load_agent("ppo-ci"))
    with pytest.raises(risdfrc.InputError, match=f"maps 19 states to 1 .* must map {STATES} to {DIRECTIONS}"):
        risdfrc.load_agent(tmp_path)
