"""One fixed rule, handed to ``compare`` in every form that it takes, gets one score."""

import runpy

import numpy as np
import pytest
from distributed import LocalCluster

import risdfrc

FORMS = """
import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import risdfrc
from risdfrc.agents.agent import Agent
from risdfrc.agents.sb3_env import SB3VecEnv
from risdfrc.envs.features import FEATURE_NAMES
from risdfrc.envs.task import Interface
from risdfrc.envs.wrappers import VectorPerPhase, VectorRiseReward

ID = "RISDFRC-Small-v0"
GAINS = np.float32([0, 0, 0, 0.5, 0.25] + [0] * 14)
RULE = np.kron(GAINS, np.eye(48, dtype=np.float32))


def function(observation):
    return RULE @ observation


def tensor_function(x):
    return torch.tensor(RULE, requires_grad=True) @ torch.as_tensor(x)


class Counting:
    def reset(self):
        self.steps = 0

    def __call__(self, observation):
        self.steps += 1
        return function(observation) * (self.steps <= 32)


class Recurrent:
    observation_space = gym.make(ID).observation_space
    action_space = gym.make(ID).action_space

    def get_env(self):
        return make_vec_env(ID)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        # Only the first observation of an episode may come without a state.
        first = observation.reshape(19, -1)[FEATURE_NAMES.index("time"), 0] == 0
        assert deterministic and first == (state is None)
        return function(observation), (np.zeros(1),)


def load(layer, weight, bias=0.0):
    bias = np.broadcast_to(bias, len(weight))
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return layer


def linear_model(env, weight=RULE, statistics=None):
    model = PPO("MlpPolicy", env, n_steps=64, policy_kwargs={"net_arch": [], "ortho_init": False})
    if statistics is None:
        load(model.policy.action_net, weight)
    else:
        statistics.mean, statistics.var = np.full(912, 0.25), np.full(912, 4.0)
        load(model.policy.action_net, 2 * weight, weight @ statistics.mean)
    return model


def vector_env():
    return gym.make_vec(ID, 2, autoreset_mode="SameStep")


def normalised_model(env):
    return linear_model(env, statistics=env.obs_rms)


BUILDERS = {
    "stateful": Counting,
    "recurrent": Recurrent,
    "agent": lambda: Agent(((GAINS[None], np.zeros(1, np.float32)),), "tanh", False, True, Interface()),
    "network": lambda: torch.nn.Sequential(torch.nn.Dropout(0.5), load(torch.nn.Linear(912, 48), RULE)),
    "batch_network": lambda: torch.nn.Sequential(torch.nn.Flatten(), load(torch.nn.Linear(912, 48), RULE)).double(),
    "model": lambda: linear_model(gym.make(ID)),
    "native_model": lambda: linear_model(SB3VecEnv(VectorRiseReward(vector_env()))),
    "per_phase": lambda: linear_model(SB3VecEnv(VectorPerPhase(vector_env())), GAINS[None]),
    "normalised": lambda: normalised_model(wrappers.NormalizeObservation(gym.make(ID))),
    "vec_normalised": lambda: normalised_model(VecNormalize(make_vec_env(ID))),
    "stacked": lambda: linear_model(wrappers.FrameStackObservation(gym.make(ID), 2), np.c_[0 * RULE, RULE]),
    "vec_stacked": lambda: linear_model(VecFrameStack(make_vec_env(ID), 2), np.c_[0 * RULE, RULE]),
    "negated": lambda: linear_model(wrappers.TransformAction(gym.make(ID), np.negative, None), -RULE),
    "batch_negated": lambda: linear_model(SB3VecEnv(wrappers.vector.TransformAction(vector_env(), np.negative)), -RULE),
}


def __getattr__(name):
    if name not in BUILDERS:
        raise AttributeError(name)
    return BUILDERS[name]()
"""


@pytest.fixture(scope="module")
def cluster():
    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, **addresses) as running:
        yield running.scheduler_address


def scores(methods, **keywords):
    rows = risdfrc.compare(methods, "small", instances=2, quiet=True, workers=1, **keywords).rows
    assert [row.error for row in rows if row.error] == []
    return {name: [row.score_db for row in rows if row.method == name] for name in methods}


@pytest.mark.filterwarnings("error::risdfrc.InputWarning")
def test_one_rule_gets_one_score_in_every_form_here_and_on_a_worker(tmp_path, cluster):
    (path := tmp_path / "forms.py").write_text(FORMS)
    module = runpy.run_path(str(path))
    objects = {name: module[name] for name in ("function", "tensor_function")}
    objects |= {name: build() for name, build in module["BUILDERS"].items()}
    here = scores(objects | {"idle": lambda observation: np.zeros(48)})
    assert min(here["function"]) > max(here.pop("idle")) + 3
    there = scores({name: f"{path}:{name}" for name in objects}, scheduler=cluster, cache=tmp_path / "cache")
    for name in objects:
        assert here[name] == pytest.approx(here["function"], abs=0.01), name
        assert there[name] == pytest.approx(here[name], abs=1e-6), name
    assert objects["network"].training and objects["normalised"].env.envs[0].env.update_running_mean


def test_a_worker_never_runs_old_code(tmp_path, cluster):
    (tmp_path / "mine.py").write_text("import gain\ndef act(obs):\n    return gain.GAIN * obs.reshape(19, -1)[3]\n")
    for gain in (0, 2):
        (tmp_path / "gain.py").write_text(f"GAIN = {gain}\n")
        methods = {"file": f"{tmp_path}/mine.py:act", "object": lambda obs, gain=gain: gain * obs.reshape(19, -1)[3]}
        found = scores(methods, scheduler=cluster)
        assert found["file"] == found["object"]


def test_a_worker_with_another_risdfrc_is_refused(cluster, monkeypatch, tmp_path):
    monkeypatch.setattr("risdfrc.study.jobs.source_digest", lambda *modules: "a later release")
    with pytest.raises(risdfrc.InputError, match="another version of risdfrc"):
        scores({}, scheduler=cluster, cache=tmp_path)
