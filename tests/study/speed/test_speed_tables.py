"""What the benchmark measures with. No test here holds a time to a limit."""

import numpy as np
import pytest

import risdfrc
from risdfrc.study.speed import environments as env_speed
from risdfrc.study.speed import environments as site_speed
from risdfrc.study.speed import linear_speed, measuring, torch_speed
from samples import SMALL


def test_the_warm_up_round_is_left_out_and_the_median_is_per_step(monkeypatch):
    clock = iter([0, 100, 0, 8, 0, 4, 0, 40])
    monkeypatch.setattr(measuring, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    assert measuring.seconds_per_step({"work": lambda: 4}, 3) == {"work": 2.0}


def test_the_peak_counts_an_array_that_is_gone_again():
    assert measuring.peak_bytes(lambda: np.ones(1_000_000).sum()) == pytest.approx(8e6, rel=0.01)


def test_the_plain_torch_rival_computes_the_same_score():
    row = next(line for line in torch_speed.torch_table(SMALL, 1).splitlines() if line.startswith("| torch_score  "))
    assert float(row.split("|")[-2]) < 1e-9
    with pytest.raises(risdfrc.InputError, match="qos='ci' only"):
        torch_speed.torch_table(SMALL.changed(qos="zf"), 1)


@pytest.mark.parametrize(
    ("table", "row"),
    [
        (env_speed.scaling_table, "ten times L"),
        (site_speed.site_table, "vector of 256"),
        (linear_speed.steps_table, "RISDFRC-Linear-v0, rate"),
    ],
)
def test_a_table_has_its_rows(table, row):
    assert f"| {row}" in table(SMALL, 1)
