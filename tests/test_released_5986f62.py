"""A program written against commit 5986f62 keeps working, and the files that it stored still open."""

import csv
import json
import shutil

import numpy as np
import pytest
import released_5986f62 as release
from released_5986f62 import STORED

import released
import risdfrc

RECORD = json.loads((STORED.parents[1] / "released-5986f62.json").read_text())
# Observations and networks are single precision, and later steps amplify their rounding.
TOLERANCE = 1e-3
# A whole episode of a rule amplifies it further.
SCORE_TOLERANCE_DB = 0.05
CORRECTED = "score linear random-action"


def assert_keeps(now, then, tolerance=TOLERANCE, place=""):
    """Assert that ``now`` has all the values of ``then``. A mapping may have gained keys."""
    if isinstance(then, dict):
        assert now.keys() >= then.keys(), place
        for name, each in then.items():
            # The release's intervals were too narrow and have been corrected, so only their names are held.
            if "half_width" not in name and "ci95" not in name:
                assert_keeps(now[name], each, tolerance, f"{place}/{name}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, each in enumerate(then):
            assert_keeps(now[index], each, tolerance, f"{place}/{index}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, abs=tolerance, rel=1e-4), place
    else:
        assert now == then, place


def assert_takes_the_same_calls(now, then, place):
    def positional(arguments):
        return [name for name, (kind, _) in arguments.items() if kind.startswith("POSITIONAL")]

    assert now.keys() >= then.keys(), place
    assert positional(now)[: len(positional(then))] == positional(then), place
    for name, (kind, default) in now.items():
        if name not in then:
            assert "_empty" not in default or kind.startswith("VAR"), (place, name)
        elif "_empty" not in then[name][1]:
            assert default == then[name][1], (place, name)


def assert_keeps_members(now, then):
    assert now.keys() >= then.keys()
    for name, arguments in then.items():
        if arguments is not None:
            assert_takes_the_same_calls(now[name], arguments, name)


@pytest.mark.parametrize("name", RECORD["names"])
def test_a_name_keeps_its_place_members_and_arguments(name):
    then = RECORD["names"][name]
    now = release.describe(name)
    assert now.get("value") == then.get("value")
    assert now.get("module") == then.get("module")
    assert_takes_the_same_calls(now.get("arguments", {}), then.get("arguments", {}), name)
    assert_keeps_members(now.get("members", {}), then.get("members", {}))


def test_returned_objects_keep_their_members():
    now = release.returned_members()
    for name, then in RECORD["returned"].items():
        assert_keeps_members(now[name], then)


@pytest.mark.parametrize("command", RECORD["flags"])
def test_a_command_keeps_its_flags_defaults_and_choices(command):
    now = release.flags(command)
    for name, (default, choices) in RECORD["flags"][command].items():
        assert set(now[name][1]) >= set(choices), name
        # The benchmark gains parts.
        assert now[name][0] == default or name == "parts", name


def test_the_ids_keep_their_entry_points_and_arguments():
    assert_keeps(release.ids(), RECORD["ids"])


@pytest.mark.parametrize(
    ("model", "method"), [(model, name) for model in release.METHODS for name in release.METHODS[model]]
)
def test_a_method_keeps_its_name_and_options(model, method):
    instance = release.small(**release.MODELS[model]).draw(0)
    assert risdfrc.solve(instance, method, **release.METHODS[model][method]).metrics.feasible


def test_a_precoder_that_repair_left_below_its_budget_gains_by_the_full_power():
    instance = release.small(**release.MODELS["linear"]).draw(0)
    result = risdfrc.solve(instance, "random-action")
    assert np.linalg.norm(result.design.waveform) ** 2 == pytest.approx(10 ** (instance.power_dbw / 10))
    assert result.sinr_db > RECORD["behaviour"][CORRECTED][0] + SCORE_TOLERANCE_DB


@pytest.mark.parametrize("name", [name for name in RECORD["behaviour"] if name != CORRECTED])
def test_behaviour_is_unchanged(name):
    tolerance = SCORE_TOLERANCE_DB if name.startswith("score") else TOLERANCE
    assert_keeps(release.plain(release.BEHAVIOUR[name]()), RECORD["behaviour"][name], tolerance)


@pytest.mark.parametrize("run", release.RUNS)
def test_an_interrupted_run_resumes_from_its_checkpoint(run, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / run, tmp_path / run)
    monkeypatch.chdir(tmp_path)
    before = json.loads((folder / "curve.json").read_text())["points"]
    released.find("scripts.train.main")(["--resume", run])
    after = json.loads((folder / "curve.json").read_text())["points"]
    steps = json.loads((folder / "settings.json").read_text())["training"]["steps"]
    # A run that began again would have replaced the first point, whose seconds are measured.
    assert after[:-1] == before
    assert after[-1]["step"] >= steps > before[-1]["step"]
    assert "ppo" in risdfrc.load_comparison(folder).summaries


def test_a_sweep_writes_the_same_columns_and_values(tmp_path):
    def table(folder):
        def cell(text):
            try:
                return float(text)
            except ValueError:
                return text

        with (folder / "sweep.csv").open(encoding="utf-8-sig") as file:
            return [{name: cell(text) for name, text in row.items()} for row in csv.DictReader(file)]

    release.stored_sweep()(out=tmp_path)
    assert_keeps(table(tmp_path), table(STORED / "sweep"), SCORE_TOLERANCE_DB)
    now, then = ((folder / "sweep.dat").read_text().splitlines() for folder in (tmp_path, STORED / "sweep"))
    assert now[0] == then[0] and len(now) == len(then)


def test_an_interrupted_trace_is_finished_from_its_parts(tmp_path, monkeypatch):
    shutil.copytree(STORED / "unfinished.npz.parts", tmp_path / "unfinished.npz.parts")
    # Every part is there, so no ray is needed.
    monkeypatch.setattr(release.INTERNALS["ray tracer"], lambda *_: None)
    out = tmp_path / "unfinished.npz"
    flags = ["--scene", "free-space", "--instances", "2", "--out", str(out)]
    released.find("scripts.trace_site.main")([str(STORED / "site.toml"), *flags])
    for now, then in zip(risdfrc.load_instances(out), risdfrc.load_instances(STORED / "traced.npz"), strict=True):
        for name, array in then.arrays().items():
            np.testing.assert_allclose(now.arrays()[name], array, rtol=1e-9)
