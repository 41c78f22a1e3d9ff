import os
from dataclasses import dataclass

import pytest

import risdfrc
from risdfrc.scripts.command import Qos, command_line, keywords, run_command, variable_names


@dataclass(frozen=True)
class Options:
    qos: Qos | None = None
    steps: int = 1
    seeds: tuple[int, ...] = ()
    out: str = ""


def parsed(line):
    found = []
    run_command("test", Options, lambda options, _: found.append(options), line.split())
    return found[0]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--qos None", Options(qos="none")),
        ("--QoS=CI --Out CI", Options(qos="ci", out="CI")),
        ("--steps 1e5 --out 1e5", Options(steps=100_000, out="1e5")),
        ("--seeds 2.5E3 7.0 18446744073709551615", Options(seeds=(2500, 7, 2**64 - 1))),
    ],
)
def test_letter_case_and_exponents_are_read_as_meant(line, expected):
    assert parsed(line) == expected


def test_a_fraction_is_no_whole_number():
    with pytest.raises(SystemExit):
        parsed("--steps 1.25e1")


def test_pairs_keep_the_letter_case_of_a_files_names_alone():
    assert keywords(["Engine=cvxpy", "fixed-ris=True"]) == {"engine": "cvxpy", "fixed_ris": True}
    assert variable_names(["BS_to_RIS=G"]) == {"bs_to_ris": "G"}
    with pytest.raises(risdfrc.InputError, match="restarts is given twice"):
        keywords(["restarts=1", "Restarts=2"])


@pytest.mark.parametrize(("system", "line"), [("posix", r"train 'my runs\a'"), ("nt", r'train "my runs\a"')])
def test_hints_are_quoted_for_the_systems_shell(monkeypatch, system, line):
    with monkeypatch.context() as patch:
        patch.setattr(os, "name", system)
        quoted = command_line("train", r"my runs\a")
    assert quoted == line
