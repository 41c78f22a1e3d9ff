import runpy

import risdfrc
from samples import ROOT


def test_a_new_objective_reaches_a_report_with_the_users_agent(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("risdfrc.study.comparison.time_curves", lambda *_: {})  # They solve a dozen times more.
    path = ROOT / "examples" / "own_problem.py"
    runpy.run_path(str(path))["main"](1, 1)
    comparison = risdfrc.load_comparison("results/own-problem")
    assert len(path.read_text(encoding="utf-8").splitlines()) <= 30
    assert comparison.objective.name == "worst user's SINR"
    assert set(comparison.summaries) == {"mine", "direct", "gradient", "random-phase"}
    assert not any(row.error for row in comparison.rows)
    assert "mine" in (tmp_path / "results/own-problem/report.html").read_text(encoding="utf-8")
