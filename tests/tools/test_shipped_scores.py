import ast
import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

import risdfrc
import update_scores as update
from risdfrc.study.jobs import Compute
from risdfrc.study.scoring import suite_outcomes
from risdfrc.study.suites import SUITE_SIZES, drawn_suite, find_suite
from samples import ROOT, python
from update_scores import shape_digest

HERE = Compute(workers=1)


def first(suite, count):
    return replace(suite, cases=suite.cases[:count])


def fresh_gaps(method, suite, shipped):
    (fresh,) = suite_outcomes([method], suite, HERE, True)
    key = suite.objective.info.stored_name("bound" if method is None else "repaired_score")
    return [(new[key] or -300) - (old[key] or -300) for new, old in zip(fresh, shipped, strict=False)]


def are_repeated(gaps):
    # A change of 1e-15 in a channel moves single scores by up to 0.08 dB, but for those of direct on crowded.
    return np.median(np.abs(gaps)) < 0.02 and np.abs(gaps).max() < 0.2


def are_neighbouring_optima(gaps):
    # Under other rounding a search may end in another optimum, up to 0.8 dB away. The suite's mean must hold then.
    return abs(np.mean(gaps)) < 0.02 and np.abs(gaps).max() < 1.5


def nearest_gaps(label, suite, gaps):
    """Replace each large gap by the smallest that a change of 1e-15 in a channel gives.

    Under dense clutter, rounding decides whether ADMM-MM stops on a plateau or leaves it, which can be worth 5 dB.
    """
    generator = np.random.default_rng(0)
    nearest = list(gaps)
    for index in np.flatnonzero(np.abs(gaps) > 0.2):
        case = suite.cases[index]
        instance = case.pulses[0]
        shipped = (risdfrc.solve(instance, label, case.method_seed).score or -300) - gaps[index]
        for _ in range(10):
            channel = instance.bs_to_ris * (1 + 1e-15 * generator.normal(size=instance.bs_to_ris.shape))
            score = risdfrc.solve(replace(instance, bs_to_ris=channel), label, case.method_seed).score or -300
            nearest[index] = min(nearest[index], score - shipped, key=abs)
    return nearest


@pytest.mark.parametrize("name", SUITE_SIZES)
def test_shipped_scores_are_complete_current_and_right(name):
    suite = find_suite(name)
    methods = update.shipped_methods(suite)
    one = suite_outcomes(list(methods.values()), first(suite, 1), HERE)
    assert all(row[0].get("shipped") for row in one), "the scoring code has changed: run make scores"
    shipped = dict(zip(methods, suite_outcomes(list(methods.values()), suite, HERE), strict=True))
    assert all(outcome.get("shipped") for row in shipped.values() for outcome in row)
    for label in methods.keys() - {"bound"}:
        for outcome, limits in zip(shipped[label], shipped["bound"], strict=True):
            score = outcome[suite.objective.info.stored_name("repaired_score")]
            bound = limits[suite.objective.info.stored_name("bound")]
            assert score is None or bound is None or score <= bound + 1e-5, label
    # On the other suites, the last bit of a sum often sends the greedy search down another path.
    chaotic = set() if name in ("paper", "impaired") else {"greedy-phase"}
    if name == "crowded":  # The paper's settings do not settle there: 1e-14 in a channel moves the result by 0.03 dB.
        chaotic.add("admm-mm-paper")
    for label in ["bound", "gradient", "stale-4"] if suite.tracking else methods.keys() - chaotic:
        count = 1 if suite.tracking or label == "ao" else 5
        gaps = fresh_gaps(methods[label], first(suite, count), shipped[label])
        if label in ("direct", "admm-mm") and not are_repeated(gaps):
            gaps = fresh_gaps(methods[label], suite, shipped[label])
            assert are_neighbouring_optima(gaps) or are_neighbouring_optima(nearest_gaps(label, suite, gaps)), label
        else:
            assert are_repeated(gaps), label


def test_a_few_wrong_scores_or_a_small_shift_do_not_pass_for_rounding():
    assert are_repeated([0, 0, 0.01, -0.04, 0.08])
    assert not are_repeated([0, 0, 0, 0, -0.3]) and not are_repeated([0.03] * 5)
    jitter = np.resize([0.03, -0.03], 100)
    assert are_neighbouring_optima([*jitter, 0.8])
    assert not are_neighbouring_optima(jitter + 0.03) and not are_neighbouring_optima([*jitter, 2, -2])


def test_rounding_does_not_explain_a_wrong_score():
    gaps = [0, 2, -0.3]
    assert nearest_gaps("admm-mm", find_suite("paper", 3), gaps) == pytest.approx(gaps, abs=0.08)


def test_another_stream_finds_no_shipped_score():
    suite = drawn_suite("paper", risdfrc.Scenario(), "another stream", 1)
    assert "shipped" not in suite_outcomes([None], suite, HERE)[0][0]


def test_comments_everywhere_keep_the_shipped_scores_and_a_changed_constant_does_not(tmp_path):
    package, skip = tmp_path / "risdfrc", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "core", package, ignore=skip)
    for folder in ("optimal", "envs", "baselines", "agents", "study"):
        shutil.copytree(ROOT / folder, package / folder, ignore=skip)
    for path in package.rglob("*.py"):
        text = path.read_text(encoding="utf-8").replace('"""Return ', '"""Give ').replace("\n\n\n", "\n\n")
        path.write_text(f"# A comment.\n{text}", encoding="utf-8")
    code = """
import risdfrc
from update_scores import *
from risdfrc.study.scoring import shipped_outcomes
assert risdfrc.__file__.startswith(sys.argv[1])
suite = find_suite("paper", 1)
methods = shipped_methods(suite)
print(*(name for name, m in methods.items() if code_digest(m, suite.objective) not in shipped_outcomes("paper")))
"""

    def stale():
        path = f"{tmp_path}{os.pathsep}{ROOT / 'tools'}"
        done = python("-B", "-c", code, tmp_path, env=os.environ | {"PYTHONPATH": path})
        assert done.returncode == 0, done.stderr
        return set(done.stdout.split())

    assert stale() == set()
    solver = package / "optimal" / "direct" / "symbol_level.py"
    solver.write_text(solver.read_text(encoding="utf-8").replace("_ROUNDS = 3", "_ROUNDS = 4"), encoding="utf-8")
    assert {"direct", "no-ris"} <= stale() and not {"bound", "admm-mm"} & stale()


CODE = """
import numpy as np
LOW = 1
HIGH = 2
def gain(a, b):
    return np.sin(a - b) * LOW
def loss(a):
    return HIGH * gain(a, LOW)
"""


def shape(*sources):
    return shape_digest(map(ast.parse, sources))


def test_moves_and_renames_keep_the_shape():
    head, tail = CODE.split("def loss")
    assert shape(f"from risdfrc.other import gain, HIGH, LOW\ndef loss{tail}", head) == shape(CODE)
    assert shape(CODE.replace("gain", "profit").replace("LOW", "LEAST").replace("b)", "c)")) == shape(CODE)


@pytest.mark.parametrize(
    "edit",
    [("= 2", "= 2.1"), ("a - b", "b - a"), ("sin", "cos"), ("* LOW", "* HIGH"), ("numpy", "torch"), ("a - ", "a + ")],
)
def test_any_other_edit_changes_the_shape(edit):
    assert shape(CODE.replace(*edit)) != shape(CODE)


def test_an_update_recomputes_only_what_no_longer_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(update, "FOLDER", tmp_path)
    monkeypatch.setattr(update, "find_suite", lambda name: replace(find_suite(name, 5), name="unshipped"))
    monkeypatch.setattr(update, "default_methods", lambda _: ["aim", "no-ris", "gradient"])
    assert update.update("zf") == ["bound", "aim", "no-ris", "gradient"] and update.update("zf") == []
    right = (tmp_path / "zf.json").read_text()
    content = json.loads(right)
    for entry in content["methods"].values():
        entry["code"] = "before a move"
    content["methods"]["aim"]["shape"] = "before an edit"
    wrong = content["methods"]["no-ris"]
    next(iter(wrong["rows"].values()))[wrong["columns"].index("sinr_db")] += 1e-4
    (tmp_path / "zf.json").write_text(json.dumps(content))
    assert update.update("zf") == ["aim", "no-ris"] and (tmp_path / "zf.json").read_text() == right
