"""The manual's results are those of the shipped scores and agents."""

import re

import numpy as np
import pytest

import risdfrc
from risdfrc.study.methods import default_methods, suite_method
from risdfrc.study.outcomes import floored_db
from risdfrc.study.reporting.results_page import weights_digest, write_results
from risdfrc.study.scoring import code_digest
from risdfrc.study.shipped_scores import shipped_outcomes
from risdfrc.study.suites import SUITE_SIZES, find_suite
from samples import ROOT

CURE = "run python -m risdfrc.study.reporting.results_page"


def table(text):
    """Return the cells of a Markdown table's lines by the first, and then by column."""
    header, _, *lines = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in re.findall(r"(?m)^\|.*", text)
    )
    return {line[0]: dict(zip(header, line, strict=True)) for line in lines}


def sections(page):
    return dict(re.findall(r"## `(.*?)`\n(.*?)(?=\n## |\Z)", page, re.DOTALL))


def overview(readme):
    return table(readme.partition("<!-- overview -->")[2].partition("<!-- end of overview -->")[0])


def test_the_command_writes_each_table_and_the_overview(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "README.md").write_text("before\n<!-- overview -->\nold\n<!-- end of overview -->\nafter\n")
    result = risdfrc.compare(["aim"], "small", instances=3, quiet=True, workers=1)
    write_results({"small": result})
    page, readme = ((tmp_path / name).read_text(encoding="utf-8") for name in ("docs/results.md", "README.md"))
    assert table(sections(page)["small"]) == table(str(result))
    assert overview(readme)["small"]["aim"] == f"{result.summaries['aim'].gap_to_best_known_db.value:.2f}"
    assert readme.startswith("before\n") and readme.endswith("after\n") and "old" not in readme


@pytest.mark.parametrize("name", SUITE_SIZES)
def test_the_manuals_results_are_current(name):
    page, readme = ((ROOT / each).read_text(encoding="utf-8") for each in ("docs/results.md", "README.md"))
    assert weights_digest() in page and "-0.00" not in page + readme, CURE
    suite, shipped, lines = find_suite(name, 1), shipped_outcomes(name), table(sections(page)[name])
    assert lines.keys() == set(default_methods(suite)), CURE
    limits = shipped[code_digest(None)]
    for method in lines.keys() - set(suite.model.agents):
        outcomes = shipped[code_digest(suite_method(method, suite))]
        mean = np.mean([floored_db(outcomes[key], limits[key]["floor_db"]) for key in limits])
        gap = mean - np.mean([each["bound_db"] for each in limits.values()])
        printed = [float(lines[method][column].split()[0]) for column in ("SINR dB", "vs bound")]
        assert printed == pytest.approx([mean, gap], abs=0.0051), CURE
    assert overview(readme)[name]["gradient"].split()[0] == lines["gradient"]["vs best known"].split()[0], CURE
