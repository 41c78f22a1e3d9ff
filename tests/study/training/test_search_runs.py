"""``risdfrc train --policy search``."""

import numpy as np
import pytest

import risdfrc
from risdfrc.agents import runs
from risdfrc.agents.settings import Training
from risdfrc.envs.search.task import make_search_task
from risdfrc.scripts import train
from training_runs import new_model

SCENARIO = """
antennas = 4
ris_elements = 16
users = 2
samples = 8
power_dbw = 44
bs_target_exponent = 4
target_angle_spread_deg = 60
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.toml").write_text(SCENARIO)


@pytest.mark.parametrize("observation", ["belief", "echoes"])
def test_a_stored_agent_acts_as_its_model(tmp_path, observation):
    training = Training(policy="search")
    task = make_search_task("small.toml", observation=observation, pulses=1)
    model, trainer = new_model(training, task)
    trainer.learn_one_rollout(model)
    runs.write_settings(tmp_path, training, task.interface)
    runs.write_weights(tmp_path, trainer.agent(model))
    observations = trainer.env.reset()
    expected = model.predict(observations, deterministic=True)[0]
    np.testing.assert_allclose(risdfrc.load_agent(tmp_path)(observations), expected, atol=1e-6)


def test_a_run_is_validated_and_compared_as_a_search(capsys):
    line = "--policy search --scenario small.toml --pulses 2 --steps 1 --checkpoints 1 --validation-instances 1"
    train.main([*line.split(), "--out", "run"])
    assert "Seeing only its echoes: ppo, bayes" in capsys.readouterr().out
    assert risdfrc.load_agent("run").interface.pulses == 2
    assert "Seeing only its echoes: run" in str(risdfrc.compare("run", "search", instances=1, quiet=True, workers=1))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--pulses 4", "needs --policy search"),
        ("--observation belief", "for 'belief' use --policy search"),
        ("--policy search --observation features", "belief"),
        ("--policy search --algo sac", "--algo ppo only"),
        ("--policy search --scenario paper", "nothing to find"),
        ("--policy search --tracking --episode-steps 4", "takes no --episode-steps, --tracking"),
        ("--policy search --problem crb", "takes no --problem"),
    ],
)
def test_what_does_not_fit_a_search_is_refused(line, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train.main(line.split())
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


def test_another_policy_on_the_search_scenario_is_said_to_know_the_target():
    with pytest.warns(risdfrc.InputWarning, match="shown the target's channel"):
        train.train(train.Options(scenario="search", validation_instances=1), "", finish=lambda *_: None)
