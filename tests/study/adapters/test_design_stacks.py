"""Suites that go out as files, and designs that come back."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import risdfrc
from risdfrc.study.adapters.design_stacks import read_design_stack
from risdfrc.study.reporting.exchange import export_suite
from risdfrc.study.suites import find_suite
from samples import SMALL, random_design

pytestmark = pytest.mark.filterwarnings("error::risdfrc.InputWarning")
UNCERTAIN = SMALL.changed(csi_error_db=-30, qos_margin_db=25)
COUNT = 3


def mine(instance):
    return risdfrc.solve(instance, "aim").design


def compare(methods, suite=SMALL, instances=COUNT, **keywords):
    return risdfrc.compare(methods, suite, instances=instances, quiet=True, workers=1, **keywords)


def rows(comparison, method):
    return [row for row in comparison.rows if row.method == method]


def scores(comparison, method):
    return [(row.score_db, row.feasible, row.raw_sinr_db) for row in rows(comparison, method)]


def stack(designs):
    return {name: np.stack([getattr(each, name) for each in designs]) for name in ("waveform", "reflection")}


@pytest.fixture
def made():
    cases = find_suite(SMALL, COUNT).cases
    prints = np.array([case.fingerprint for case in cases])
    return stack([random_design(case.pulses[0], seed) for seed, case in enumerate(cases)]) | {"fingerprints": prints}


def scored(folder, arrays, **keywords):
    np.savez(folder / "designs.npz", **arrays)
    return rows(compare({"file": folder / "designs.npz"}, **keywords), "file")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_designs_for_an_export_score_as_in_process_and_it_holds_no_truth(tmp_path, suffix):
    suite = find_suite(UNCERTAIN, COUNT)
    export_suite(suite, path := tmp_path / f"suite.{suffix}")
    exported = dict(np.load(path)) if suffix == "npz" else loadmat(path)
    numbers = np.concatenate([each.ravel() for each in exported.values() if np.iscomplexobj(each)])
    for case in suite.cases:
        (true,) = case.pulses
        assert not np.isin(np.c_[true.user_direct, true.user_ris], numbers).any()
        assert np.isin(true.user_direct_estimate, numbers).all()
    designs = stack([mine(each) for each in risdfrc.load_instances(path)])
    back = designs | {"fingerprints": exported["fingerprints"], "seconds": [1.0, 2.0, 3.0]}
    path = tmp_path / f"designs.{suffix}"
    np.savez(path, **back) if suffix == "npz" else savemat(path, back)
    result = compare({"file": str(path), "function": mine}, UNCERTAIN)
    assert scores(result, "file") == scores(result, "function")
    assert 2 < result.summaries["file"].seconds < 2.5 and "file: times are the file's own" in str(result)


def test_a_stack_may_lie_on_either_axis(tmp_path, made):
    expected = scored(tmp_path, made)
    last = {"waveform": np.moveaxis(made["waveform"], 0, -1), "reflection": made["reflection"].T}
    assert scored(tmp_path, last) == scored(tmp_path, made | last | {"stack_axis": "first"}) == expected
    assert all(row.feasible and row.seconds is None for row in expected)
    assert scored(tmp_path, made, instances=2) == expected[:2]
    assert scored(tmp_path, {name: made[name][0] for name in made}, instances=1) == expected[:1]


def test_a_missing_design_is_a_failure(tmp_path, made):
    whole = [row.score_db for row in scored(tmp_path, made)]
    cut = {name: values[:2] for name, values in made.items()}
    gaps = [({name: values[[0, 2]] for name, values in made.items()}, 1), (cut, 2)]
    gaps += [(cut | {"fingerprints": made["fingerprints"]}, 2)]
    gaps += [(made | {"waveform": made["waveform"] * np.c_[[fill, 1, 1]][..., None]}, 0) for fill in (np.nan, 0)]
    for arrays, missing in gaps:
        found = scored(tmp_path, arrays)
        assert [row.score_db for row in found] == [*whole[:missing], found[missing].floor_db, *whole[missing + 1 :]]
        assert found[missing].stop_reason == "missing" and found[missing].sinr_db is None
    with pytest.warns(risdfrc.InputWarning, match="2 designs for 3 instances and no fingerprints"):
        assert not scored(tmp_path, {name: cut[name] for name in ("waveform", "reflection")})[2].feasible


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda made: {name: values[::-1] for name, values in made.items()}, {}, "another order"),
        (lambda made: {name: values[[0, 0, 1]] for name, values in made.items()}, {}, "another order"),
        (lambda made: made, {"suite": SMALL.changed(power_dbw=21)}, "for other instances"),
        (lambda made: made | {"waveform": made["waveform"].swapaxes(1, 2)}, {}, "needs B×4×8 or 4×8×B"),
        (lambda made: made | {"reflection": made["reflection"][:2]}, {}, "these waveforms need 3×16"),
        (lambda made: made | {"seconds": [1, 2]}, {}, "seconds must be"),
        (lambda made: {"X": made["waveform"]}, {}, "waveform is missing"),
        (lambda made: made, {"suite": "tracking", "instances": 1}, "pulses to come"),
    ],
)
def test_designs_that_do_not_belong_are_refused(tmp_path, made, change, keywords, message):
    with pytest.raises(risdfrc.InputError, match=f"designs.npz: .*{message}"):
        scored(tmp_path, change(made), **keywords)


def test_saved_designs_give_the_table_again_without_the_code(tmp_path):
    def picky(instance):
        return (
            mine(instance)
            if instance.fingerprint() != find_suite(UNCERTAIN, 2).cases[1].pulses[0].as_known().fingerprint()
            else None
        )

    methods = {"../mine": picky, "no-ris": "no-ris", "seeds": ["ppo", "sac"]}
    first = compare(methods, UNCERTAIN, out=tmp_path, save_designs=True)
    files = sorted((tmp_path / "designs").iterdir())
    assert [path.name for path in files[:4]] == [
        "01-___mine.mat",
        "02-no-ris.mat",
        "03-seeds-seed-0.mat",
        "03-seeds-seed-1.mat",
    ]
    again = compare({"../mine": files[0], "no-ris": files[1], "seeds": files[2:4]}, UNCERTAIN)
    assert (
        all(scores(again, name) == scores(first, name) for name in methods) and first.summaries["../mine"].crashes == 1
    )


def test_reflections_may_be_diagonal_matrices(tmp_path, made):
    made["reflection"][1, 0] = np.nan
    expected = scored(tmp_path, made)
    matrices = np.array([np.diag(each) for each in made["reflection"]])
    for layout in (matrices, np.moveaxis(matrices, 0, -1)):
        assert scored(tmp_path, made | {"reflection": layout}) == expected
    assert scored(tmp_path, {"waveform": made["waveform"][0], "reflection": matrices[0]}, instances=1) == expected[:1]
    with pytest.raises(risdfrc.InputError, match="zero off its diagonal"):
        scored(tmp_path, made | {"reflection": matrices + 0.1})


@pytest.mark.parametrize("count", [1, 3, 4, 16])  # The suite has 4 antennas and 16 elements.
def test_one_users_precoders_may_be_rows_or_columns(tmp_path, count):
    suite = find_suite(SMALL.changed(precoding="linear", users=1), count)
    beams, reflections = (np.exp(1j * np.random.default_rng(0).random((count, size))) for size in (4, 16))
    diagonals = np.dstack([np.diag(each) for each in reflections])
    layouts = [(beams, reflections), (beams.T, reflections.T), (beams.T, diagonals), (beams.T[:, None], diagonals)]
    for waveform, reflection in layouts + ([] if count == 4 else [(beams.T, [])]):
        savemat(tmp_path / "a.mat", {"waveform": waveform, "reflection": reflection})
        designs = [each.design for each in read_design_stack(tmp_path / "a.mat", suite)]
        np.testing.assert_array_equal([each.waveform[:, 0] for each in designs], beams)
        if len(reflection):
            np.testing.assert_array_equal([each.reflection for each in designs], reflections)


def test_an_oversized_file_of_designs_is_not_told_to_become_a_folder(tmp_path, made, monkeypatch):
    monkeypatch.setattr("risdfrc.files.array_files.ARRAY_LIMIT_BYTES", 100)
    with pytest.raises(risdfrc.InputError, match="MiB; save each reflection as a vector, or split the suite"):
        scored(tmp_path, made)
