import runpy
from functools import partial

import pytest

import risdfrc
from samples import ROOT


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Return a function that runs an example's ``main`` in this process, and returns its comparisons."""
    monkeypatch.chdir(tmp_path)
    compare, comparisons = risdfrc.compare, []
    monkeypatch.setattr(risdfrc, "compare", lambda *a, **k: comparisons.append(compare(*a, workers=1, **k)))
    monkeypatch.setattr(risdfrc, "ReferenceCallback", partial(risdfrc.ReferenceCallback, 10**6, workers=1))

    def run(name, length):
        runpy.run_path(str(ROOT / "examples" / name))["main"](length, 2)
        return [comparison.summaries["mine"] for comparison in comparisons]

    return run


def test_own_ppo(run, tmp_path):
    at_64, at_32 = run("own_ppo.py", 1)
    assert at_64.crashes == at_32.crashes == 0
    assert list(tmp_path.glob("runs/PPO_1/admm-mm/events*"))


@pytest.mark.parametrize(("name", "shortest", "brief"), [("plain_torch.py", 0, 4), ("backpropagation.py", 1, 60)])
def test_an_example_learns(run, name, shortest, brief):
    run(name, shortest)
    before, after = run(name, brief)
    assert after.mean_db.value > before.mean_db.value + 0.3


def test_an_agent_of_another_library_learns(run):
    pytest.importorskip("skrl", minversion="2")
    (mine,) = run("skrl_ppo.py", 20_000)
    assert mine.gap_to_reference.value > -3  # Random weights are at −10 dB.
