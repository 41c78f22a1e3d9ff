import numpy as np

import risdfrc
from risdfrc.envs.rollout import episode
from risdfrc.envs.task import Interface
from risdfrc.study.suites import find_suite
from samples import SMALL, random_design


def policy(observation):
    return 2 * observation.reshape(19, -1)[3]


def test_the_report_has_a_rising_curve_for_each_method_that_can_be_stopped(tmp_path):
    methods = {"mine": policy, "solver": lambda instance: random_design(instance)}
    result = risdfrc.compare(methods, SMALL, instances=2, out=tmp_path, quiet=True, workers=1)
    assert result.time_curves.keys() == {"mine", "admm-mm", "direct", "gradient"}
    for name, curve in result.time_curves.items():
        assert np.all(np.diff([[point["seconds"], point["sinr_db"]] for point in curve], axis=0) > 0)
        assert (
            result.summaries[name].mean_db.value - 1e-9 <= curve[-1]["sinr_db"] < max(r.bound_db for r in result.rows)
        )
    after_one_step = []
    for case in find_suite(SMALL, 2).cases:
        env, _ = next(episode(policy, case.pulses, Interface(), case.method_seed))
        after_one_step.append(risdfrc.evaluate(case.pulses[0], risdfrc.repair(case.pulses[0], env.design)).sinr_db)
    assert min(point["sinr_db"] for point in result.time_curves["mine"]) >= np.mean(after_one_step) - 1e-9
    assert result.time_curves["mine"][0]["sinr_db"] < result.summaries["mine"].mean_db.value
    assert "Quality against time" in (tmp_path / "report.html").read_text(encoding="utf-8")
