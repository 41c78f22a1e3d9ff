"""Training under linear precoding, from the command to a run that solves."""

import risdfrc
from risdfrc.scripts import train


def test_a_short_run_learns_and_opens_again(tmp_path):
    scenario, run = tmp_path / "tiny.toml", tmp_path / "run"
    scenario.write_text('precoding = "linear"\nantennas = 3\nusers = 2\nris_elements = 16\nuser_noise_dbm = -60\n')
    limits = ["--steps", "6000", "--checkpoints", "1", "--validation-instances", "2"]
    train.main(["--scenario", str(scenario), *limits, "--out", str(run)])
    summaries = risdfrc.load_comparison(run).summaries
    assert summaries["ppo"].mean_db.value > summaries["random-action"].mean_db.value + 1
    assert (run / "tensorboard" / "ao").is_dir()
    assert risdfrc.solve(risdfrc.load_scenario(scenario).draw(0), run).metrics.feasible
