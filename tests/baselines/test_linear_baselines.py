"""The hand-written methods for linear precoding, against the dense formulas."""

import numpy as np
import pytest

import oracle
import risdfrc
from risdfrc.files.scenario_files import resolve_scenario


def test_aim_leaks_no_stream_to_another_user_and_spends_the_budget():
    instance = risdfrc.Scenario(precoding="linear", qos_snr_db=20).draw(0)
    design = risdfrc.solve(instance, "aim").design
    rows = instance.user_direct + (instance.user_ris * design.reflection) @ instance.bs_to_ris
    heard = np.abs(rows @ design.waveform)
    own = np.eye(*heard.shape, dtype=bool)
    assert heard[~own].max() < 1e-6 * heard[own].min()
    assert np.linalg.norm(design.waveform) ** 2 == pytest.approx(10 ** (instance.power_dbw / 10))


@pytest.mark.parametrize("preset", ["linear", "linear-rate"])
def test_the_tuned_rule_serves_the_users_and_comes_close_to_direct(preset):
    gaps = []
    for seed in range(8):
        instance = resolve_scenario(preset).draw(seed)
        result = risdfrc.solve(instance, "gradient")
        oracle.assert_linear_feasible(instance, result.design)
        gaps.append(risdfrc.solve(instance, "direct").sinr_db - result.sinr_db)
    assert 0 < np.mean(gaps) < 0.5
