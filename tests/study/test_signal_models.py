"""The reference, the methods and the notes follow the suite."""

import pytest

import risdfrc
from risdfrc.study.comparison import run_comparison
from risdfrc.study.contenders.finding import find_contenders
from risdfrc.study.jobs import Compute
from risdfrc.study.suites import drawn_suite
from samples import SMALL

LINEAR = risdfrc.Scenario(precoding="linear", antennas=3, ris_elements=4, users=2, samples=8)


def compare(methods, suite=LINEAR, **keywords):
    return risdfrc.compare(methods, suite, instances=2, quiet=True, workers=1, **keywords)


def test_linear_precoding_is_measured_against_ao_everywhere(tmp_path):
    def users_only(instance):
        design = risdfrc.solve(instance, "aim").design
        return risdfrc.Design(design.waveform[:, :2], design.reflection)

    result = compare({"mine": users_only, "no-ris": "no-ris"}, out=tmp_path, save_designs=True)
    summaries = result.summaries
    assert summaries.keys() == {"mine", "no-ris", "ao", "direct", "gradient"} and result.time_curves["ao"]
    gap = summaries["no-ris"].mean_db.value - summaries["ao"].mean_db.value
    assert summaries["no-ris"].gap_to_admm_db.value == pytest.approx(gap)
    assert all(row.score_db > row.floor_db and not row.note for row in result.rows)
    for text in (str(risdfrc.load_comparison(tmp_path)), (tmp_path / "table.tex").read_text(encoding="utf-8")):
        assert "vs AO" in text and "ADMM" not in text
    again = compare({"mine": tmp_path / "designs" / "01-mine.mat"}).summaries["mine"]
    assert again.mean_db == summaries["mine"].mean_db


@pytest.mark.parametrize(
    ("method", "suite", "message"),
    [
        ("admm-mm", LINEAR, "admm-mm does not do linear precoding"),
        ("sac", LINEAR, "sac does not do linear precoding"),
        ("ppo-ci", LINEAR, "precoding"),
        ("ao", SMALL, "ao does not do symbol-level precoding"),
        ("direct", [SMALL.draw(0), LINEAR.draw(0)], "compare them apart"),
    ],
)
def test_the_signal_models_are_not_mixed(method, suite, message):
    with pytest.raises(risdfrc.InputError, match=message):
        compare([method], suite)


def test_a_tracking_table_says_how_old_each_methods_knowledge_is():
    suite = drawn_suite("short", SMALL, "test", 1, tracking_steps=3)
    methods = {"mine": lambda observation: observation[:16], "ppo": "ppo", "late": "stale-2"}
    result = run_comparison(find_contenders(methods, suite, None), suite, Compute(workers=1))
    assert not any(row.error for row in result.rows) and result.remarks == (
        "Seeing the current pulse: admm-mm, direct, gradient.",
        "One pulse behind: mine, ppo.",
        "2 pulses behind: late.",
    )
