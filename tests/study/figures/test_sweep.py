import csv
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

import risdfrc
from risdfrc.scripts import sweep as command
from risdfrc.study.figures.sweep import sweep
from samples import SMALL

pytestmark = pytest.mark.filterwarnings("error::risdfrc.InputWarning")
QUICK = {"scenario": SMALL, "instances": 3, "quiet": True, "workers": 1}


def policy(observation):
    return 2 * observation.reshape(19, -1)[3]


def table(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text(encoding="utf-8").splitlines()))


def test_each_point_is_what_compare_gives_and_failures_count(tmp_path):
    methods = {"mine": policy, "direct": "direct", "seeds": ["ppo", "sac"]}
    result = sweep(methods, {"qos_snr_db": np.array([90, 10])}, out=tmp_path, **QUICK)
    assert [(row["method"], row["qos_snr_db"]) for row in table(tmp_path)] == [
        (m, x) for m in methods for x in ("10", "90")
    ]
    for value in (10, 90):
        compared = risdfrc.compare(methods, SMALL.changed(qos_snr_db=value), instances=3, quiet=True, workers=1)
        for row in table(tmp_path):
            if row["qos_snr_db"] == str(value):
                summary = compared.summaries[row["method"]]
                assert float(row["sinr_db"]) == pytest.approx(summary.mean_db.value, abs=1e-6)
                assert float(row["bound_db"]) == pytest.approx(np.mean([each.bound_db for each in compared.rows]))
                assert float(row["feasible_share"]) == summary.feasible_share == (value == 10)
    assert "(0%)" in str(result) and imread(tmp_path / "sweep.png").shape[1] == 3.5 * 300
    plotted = np.loadtxt(tmp_path / "sweep.dat", skiprows=2)
    assert plotted[:, 2] == pytest.approx([point.sinr_db.value for point in result.curves["mine"]], abs=1e-4)
    assert b"/Type3" not in (tmp_path / "sweep.pdf").read_bytes()


def test_the_command_repeats_no_finished_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = (
        "import risdfrc\ndef solve(instance):\n    print(instance.ris_elements, file=open('calls', 'a'), flush=True)\n"
    )
    (tmp_path / "mine.py").write_text(source + "    return risdfrc.solve(instance, 'aim')\n")
    words = ["--methods", "mine.py:solve", "--scenario", "small", "--instances", "5", "--workers", "1", "--vary"]
    command.main([*words, "ris_elements=4,8"])
    (tmp_path / "calls").unlink()
    command.main([*words, "RIS_elements=4,", "8", "12"])
    calls = (tmp_path / "calls").read_text().split()
    # One call at each size tells a solver from a policy.
    assert (calls.count("4"), calls.count("8")) == (1, 1) and calls.count("12") > 5
    assert table(tmp_path / "results" / "sweep-2")[:2] == table(tmp_path / "results" / "sweep-1")


def test_names_stay_text_and_values_need_not_be_numbers(tmp_path):
    names = ["=1+1", r"_$\frac$ {a},%#", "é ]"]
    sweep(dict.fromkeys(names, "aim"), {"phase_bits": [1, None]}, out=tmp_path, **QUICK)
    assert [(row["method"], row["phase_bits"]) for row in table(tmp_path)[:2]] == [("'=1+1", "1"), ("'=1+1", "None")]
    assert r"\addlegendentry{\_\$\textbackslash{}frac\$ \{a\},\%\#}" in (tmp_path / "sweep.tex").read_text("utf-8")
    if shutil.which("kpsewhich") and subprocess.run(["kpsewhich", "pgfplots.sty"], capture_output=True).stdout:
        paper = r"\documentclass{article}\usepackage{pgfplots}\begin{document}\input{sweep.tex}\end{document}"
        (tmp_path / "paper.tex").write_text(paper)
        done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stdout[-1000:]


def test_a_parameter_without_effect_is_named():
    with pytest.warns(risdfrc.InputWarning, match="changes nothing"):
        assert "changes nothing" in str(sweep(["aim"], {"target_speed_deg": [0, 1]}, **QUICK))


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (None, "one parameter"),
        ({"users": [1], "samples": [1]}, "one parameter"),
        ({"N": [8]}, "ris_elements"),
        ({"users": 2}, "a list of"),
        ({"users": [2, 2.0]}, "same value twice"),
        ({"users": [2, 0]}, "users is 0"),
    ],
)
def test_a_bad_sweep_is_named_before_any_work(tmp_path, vary, message):
    with pytest.raises(risdfrc.InputError, match=message):
        sweep(["aim"], vary, out=tmp_path / "out", **QUICK)
    assert not (tmp_path / "out").exists()
