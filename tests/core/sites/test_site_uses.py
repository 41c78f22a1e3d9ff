"""A site in the commands, in a recorded spec, and at a large size."""

import sys

import gymnasium
import pytest
from gymnasium.envs.registration import EnvSpec
from site_samples import TEXT, scenario_with

import risdfrc
from risdfrc.scripts import solve, train
from risdfrc.study.jobs import Compute
from risdfrc.study.training.experiment import finish_run
from samples import python


def test_solve_takes_a_site_file_and_draws_no_beampattern(tmp_path):
    (site := tmp_path / "site.toml").write_text(TEXT)
    solve.main(["--scenario", str(site), "--out", str(tmp_path / "a.npz"), "--plot", str(tmp_path / "a.svg")])
    assert risdfrc.evaluate(scenario_with().draw(0), risdfrc.load_design(tmp_path / "a.npz")).feasible
    assert "Beampattern" not in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_run_records_its_site_and_resumes_without_the_file(tmp_path):
    (site := tmp_path / "site.toml").write_text(TEXT)
    brief = ["--steps", "1", "--checkpoints", "1", "--validation-instances", "2"]
    train.main(["--scenario", str(site), "--out", str(tmp_path / "run"), *brief])
    site.unlink()
    before = risdfrc.load_comparison(tmp_path / "run").summaries["ppo"].raw_sinr_db
    assert finish_run(tmp_path / "run", Compute(workers=1)).summaries["ppo"].raw_sinr_db == pytest.approx(before)


def test_a_spec_with_a_site_survives_json():
    spec = gymnasium.make("RISDFRC-v0", scenario=scenario_with()).spec
    env = gymnasium.make(EnvSpec.from_json(spec.to_json())).unwrapped
    env.reset(seed=3)
    assert env.instance.fingerprint() == scenario_with().draw(3).fingerprint()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's memory cap")
def test_a_surface_of_32_by_32_solves_and_steps_within_four_gigabytes(tmp_path):
    (tmp_path / "site.toml").write_text(TEXT.replace("rows = 4\ncolumns = 4", "rows = 32\ncolumns = 32"))
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import gymnasium, risdfrc
env = gymnasium.make("RISDFRC-v0", scenario="site.toml")
env.reset(seed=0)
env.step(env.action_space.sample())
result = risdfrc.solve(env.unwrapped.instance)
print(result.design.reflection.size, result.metrics.feasible)
"""
    done = python("-c", code, cwd=tmp_path)
    assert done.stdout == "1024 True\n", done.stderr
