import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import EvalCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risdfrc
from risdfrc import InputError, InputWarning, SharedPolicy, make_sb3_env
from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.envs.task import Interface
from risdfrc.envs.wrappers import PhaseBatch, VectorPerPhase, VectorRiseReward
from risdfrc.study.training.callback import ReferenceCallback
from risdfrc.study.training.validation import validation_suite
from samples import SMALL

ID = "RISDFRC-Small-v0"
HELD = [case.pulses[0] for case in validation_suite(SMALL, Interface(), 2).cases]


def callback(**keywords):
    return ReferenceCallback(**{"instances": 2, "workers": 1, "verbose": 0} | keywords)


def mean_db(method, suite=HELD, name="mine", **keywords):
    comparison = risdfrc.compare({"mine": method}, suite, workers=1, quiet=True, **keywords)
    return comparison.summaries[name].mean_db.value


def curve(folder):
    return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars("eval/sinr_db")]


def shared(env=None, **keywords):
    env = env or make_sb3_env(ID, 2, observation="channels")
    model = PPO(SharedPolicy, env, 1e-2, n_steps=8, batch_size=16, n_epochs=1, seed=0, **keywords)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.1)
    return model


def test_the_users_tensorboard_gets_the_curve_and_the_reference_lines(tmp_path):
    model = shared(tensorboard_log=str(tmp_path)).learn(48, callback(every=20))
    own = curve(tmp_path / "PPO_1")
    assert [step for step, _ in own] == [0, 20, 40, 48]
    assert own[-1][1] == pytest.approx(mean_db(model), abs=1e-4)
    reference = pytest.approx(mean_db(model, name="admm-mm"), abs=1e-4)
    assert curve(tmp_path / "PPO_1" / "admm-mm") == [(step, reference) for step, _ in own]
    bound = np.mean([risdfrc.upper_bound_db(instance) for instance in HELD])
    assert curve(tmp_path / "PPO_1" / "upper-bound")[0][1] == pytest.approx(bound, abs=1e-4)
    assert len(curve(tmp_path / "PPO_1" / "no-ris")) == 4


def test_validating_leaves_the_training_as_it_is():
    plain, watched = shared().learn(32), shared().learn(32, callback(every=16))
    torch.testing.assert_close(plain.policy.state_dict(), watched.policy.state_dict(), atol=0, rtol=0)


def test_a_shared_policy_is_compared_at_another_size_with_or_without_its_env(tmp_path):
    model, other = shared(), [SMALL.changed(ris_elements=8).draw(0)]
    model.save(tmp_path / "model")
    task = gym.make(ID, observation="channels", ris_elements=8).unwrapped.task
    expected = mean_db(model.policy.for_task(task).__call__, other, env={"observation": "channels"})
    assert mean_db(model, other) == mean_db(PPO.load(tmp_path / "model"), other) == pytest.approx(expected)


def test_another_algorithm_behind_a_users_own_wrapper():
    class Gains(gym.ObservationWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.observation_space = gym.spaces.Box(-np.inf, np.inf, (16,))

        def observation(self, _):
            return (1e3 * (self.unwrapped.instance.target_ris * self.unwrapped.design.reflection).real).astype("f")

    watcher = callback(every=100)
    model = SAC("MlpPolicy", Gains(gym.make(ID)), buffer_size=50, learning_starts=4, batch_size=4, seed=0)
    model.learn(8, watcher)
    by_hand = mean_db(lambda obs: model.predict(obs, deterministic=True)[0], env={"wrappers": [Gains]})
    assert watcher.curve[-1]["sinr_db"] == pytest.approx(by_hand, abs=1e-4)


def test_a_stock_network_that_learns_phase_by_phase():
    env = SB3VecEnv(VectorPerPhase(VectorRiseReward(gym.make_vec(ID, 1, autoreset_mode="SameStep"))))
    watcher, model = callback(every=1000), PPO("MlpPolicy", env, 1e-2, n_steps=4, batch_size=96, seed=0)
    model.learn(1, watcher)
    by_hand = mean_db(lambda obs: model.predict(obs.reshape(19, -1).T, deterministic=True)[0][:, 0])
    assert watcher.curve[-1]["sinr_db"] == pytest.approx(by_hand, abs=1e-4)
    network = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)
    assert mean_db(network, env={"wrappers": [PhaseBatch]}) == pytest.approx(by_hand, abs=1e-4)


def test_validation_is_never_on_what_was_trained_on_or_will_be_tested_on():
    with pytest.raises(InputError, match="test suite"):
        ReferenceCallback(instances="paper")
    model = shared(make_sb3_env("RISDFRC-v0", 2, instances=HELD[:1]))
    with pytest.raises(InputError, match="no held-out draws"):
        model.learn(1, callback())
    with pytest.warns(InputWarning, match="1 of the validation instances are also trained on"):
        model.learn(1, callback(every=100, instances=HELD))


def test_as_a_child_it_validates_when_the_event_fires():
    watcher, model = callback(instances=np.int64(2)), shared(policy_kwargs={"activation_fn": torch.nn.ELU})
    before = mean_db(model)
    env = make_sb3_env(ID, 1, observation="channels")
    model.learn(16, EvalCallback(env, callback_on_new_best=watcher, n_eval_episodes=1, eval_freq=5, verbose=0))
    assert [(point["step"], point["sinr_db"]) for point in watcher.curve] == [(10, pytest.approx(before, abs=1e-4))]
