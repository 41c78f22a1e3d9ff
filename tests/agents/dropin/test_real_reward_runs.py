import json
import shutil

import numpy as np
import pytest

from risdfrc import InputError, load_agent
from risdfrc.agents import runs
from risdfrc.agents.settings import Training
from risdfrc.agents.train import Observer
from risdfrc.envs.task import Interface, Task
from risdfrc.study.training.experiment import create_run
from risdfrc.study.training.sources import Source
from samples import SMALL, python
from training_runs import train

TRAINING = Training(reward="environment", steps=1024, checkpoints=2)
TASK = Task(Interface(observation="channels", episode_steps=4), SMALL)


def run(folder, stop_after=np.inf):
    """Train with every checkpoint better than the last, and return the last agent that was validated."""
    agents = []

    def validate(agent, steps, _metrics):
        if steps > stop_after:
            raise KeyboardInterrupt
        agents.append(agent)
        return {"sinr_db": float(steps), "raw_feasible": 0.0}

    if not folder.exists():
        create_run(folder, TRAINING, [TASK], Source(SMALL), "test")
    train(folder, TRAINING, [TASK], Observer(validate, lambda _: None))
    return agents[-1]


def test_a_run_records_its_reward_resumes_exactly_and_loads(tmp_path):
    whole = run(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken", stop_after=512)
    run(tmp_path / "broken")
    loaded = load_agent(tmp_path / "broken")
    assert json.loads((tmp_path / "broken" / runs.SETTINGS).read_text())["training"]["reward"] == "environment"
    assert loaded.layout == whole.layout and runs.agent_digest(loaded) == runs.agent_digest(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"ris_elements": 65}, "contradict"), ({"kind": "other"}, "unknown kind"), ({"users": "3"}, "users")],
)
def test_damaged_weights_are_named(tmp_path, change, message):
    folder = shutil.copytree(runs.run_folder("ppo-channels"), tmp_path / "run")
    runs.write_stamped(folder / runs.WEIGHTS, "weights", runs.read_stamped(folder / runs.WEIGHTS, "weights") | change)
    with pytest.raises(InputError, match=message):
        load_agent(folder)


def test_the_shipped_agent_saw_the_real_reward_and_acts_without_torch():
    training, interface, _ = runs.read_settings(runs.run_folder("ppo-channels"))
    assert (training.reward, interface) == ("environment", Interface(observation="channels"))
    script = """
import sys, gymnasium, risdfrc
env, agent = gymnasium.make("RISDFRC-v0", observation="channels"), risdfrc.load_agent("ppo-channels")
observation, _ = env.reset(seed=0)
for _ in range(32):
    observation, *_, info = env.step(agent(observation))
print(info["sinr_db"] > 11, "torch" in sys.modules)
"""
    assert python("-c", script).stdout.split() == ["True", "False"]
