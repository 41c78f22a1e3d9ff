import errno
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import risdfrc
from risdfrc.files.storage import claim_folder, numbered_folder, write_atomically

CLEAN = """# Γ in dB
ris_elements = 32
power_dbw = 20.0
qos = "zf"
reciprocal = true
clutter_angles_deg = [-5.0, 5.0, 9.0]
"""
EXPECTED = risdfrc.Scenario(ris_elements=32, qos="zf", reciprocal=True, clutter_angles_deg=(-5, 5, 9))


def load(folder, content):
    (folder / "site.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return risdfrc.load_scenario(folder / "site.toml")


@pytest.mark.parametrize(
    "content",
    [CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1253")]
    + [CLEAN.replace("\n", "\r\n"), CLEAN.replace("\n", "\r"), CLEAN.upper(), CLEAN.title(), "[Scenario]\n" + CLEAN]
    + [CLEAN.replace(".0", ""), CLEAN.replace("32", "32.0"), CLEAN.replace('"zf"', "“zf”"), CLEAN.replace("_", "-")],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, content):
    assert load(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("antenas = 4", "unknown scenario parameter 'antenas'; did you mean 'antennas'"),
        ("qos = zf", "not valid TOML.*line 1.*qos = zf"),
        ("power_dbw = 20,5", "not valid TOML"),
        ("bs_ris_m = 1\nbs-ris-m = 2", "sets bs_ris_m twice"),
        ("ris_elements = 1e12", "ris_elements.*16384"),
        ("version = 2", "format version 2"),
        ("", "sets nothing"),
        ("#" * 2**21, "larger than the limit"),
    ],
    ids=range(8),
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(risdfrc.InputError, match=f"site.toml: .*{message}"):
        load(tmp_path, content)


VALUES = st.sampled_from(
    ["1", "-1", "0.5", "nan", "inf", "9" * 400, '"ci"', "true", "[]", "[1, 2, 3]", "[[1]]", "{a=1}", "2026-01-01"]
)
LINES = st.lists(
    st.tuples(st.sampled_from([*vars(EXPECTED), "version", "scenario"]), VALUES).map(" = ".join), max_size=3
)


@settings(max_examples=400)
@given(LINES.map("\n".join) | st.binary(max_size=60))
def test_any_file_gives_a_usable_scenario_or_an_input_error(tmp_path_factory, content):
    try:
        scenario = load(tmp_path_factory.getbasetemp(), content)
    except risdfrc.InputError as error:
        assert "site.toml" in str(error)
    else:
        assert scenario.draw(0).antennas == scenario.antennas


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(tmp_path / "kept", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left on device.*kept"):
        write_atomically(tmp_path / "kept", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]


def test_a_run_is_never_overwritten(tmp_path):
    assert [numbered_folder(tmp_path, "ppo").name for _ in range(2)] == ["ppo-1", "ppo-2"]
    with pytest.raises(risdfrc.InputError, match="never overwritten"):
        claim_folder(tmp_path)
