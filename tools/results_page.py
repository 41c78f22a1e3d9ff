"""Writes the manual's results: ``python tools/results_page.py``, in the repository's root."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from risdfrc.agents.runs import SHIPPED, WEIGHTS, shipped_names
from risdfrc.files.storage import write_atomically
from risdfrc.study.comparison import Comparison, compare
from risdfrc.study.jobs import digest
from risdfrc.study.methods import suite_method
from risdfrc.study.suites import SUITE_SIZES, Suite, find_suite
from risdfrc.study.summary import NEAR_DB, interval_text, number_text, percent_text
from risdfrc.study.terminal import table_text

PAGE = Path("docs", "results.md")
README = Path("README.md")
_OVERVIEW = re.compile(r"(?<=<!-- overview -->\n).*?(?=<!-- end of overview -->)", re.DOTALL)
_MAIN_METHODS = ("direct", "reference", "admm-mm-paper", "gradient", "ppo", "aim", "random-phase")
# The README's table: the paper's scenario, and one suite each in which the users, the RIS and the clutter bind.
_README_SUITES = ("paper", "crowded", "shadowed", "dense-clutter")
_README_METHODS = {
    "direct": "our strongest solver",
    "admm-mm": "the reference",
    "admm-mm-paper": "the published algorithm",
    "ppo": "a trained agent",
    "gradient": "a tuned rule",
    "random-phase": "a random RIS",
}
_KNOWLEDGE_BY_DELAY = {0: "the current pulse", 1: "the pulse before"}
_HEAD = """# Results

Each table is the output of `risdfrc compare --suite NAME` on [our machine](performance.md), and
`python tools/results_page.py` writes this page. [Suites](suites.md) and [Statistics](statistics.md) describe the
suites and the columns. A time with * came with the package's scores.

<!-- agents {weights} -->
"""


def weights_digest() -> str:
    """Return a digest of the shipped agents, whose scores are not shipped."""
    return digest({name: (SHIPPED / name / WEIGHTS).read_bytes().hex() for name in shipped_names()})


def _gap_cell(comparison: Comparison, method: str) -> str:
    summary = comparison.summaries.get(comparison.reference if method == "reference" else method)
    if summary is None:
        return "-"
    feasible = f" ({percent_text(summary.feasible_share)})" if summary.feasible_share < 1 else ""
    return number_text(summary.gap_to_best_known.value, "", comparison.objective.decimals) + feasible


def _best_known_cell(comparison: Comparison) -> str:
    best = np.mean([row.best_known for row in comparison.rows if row.solved_by_any])
    return number_text(float(best), "", comparison.objective.decimals)


def _static_table(comparisons: Mapping[str, Comparison]) -> str:
    """Return a row for each suite in which all methods know the same channels. The suites share their objective."""
    compared = {"reference", *(method for comparison in comparisons.values() for method in comparison.summaries)}
    methods = [method for method in _MAIN_METHODS if method in compared]
    lines = [
        [f"`{name}`", _best_known_cell(comparison), *(_gap_cell(comparison, method) for method in methods)]
        for name, comparison in comparisons.items()
    ]
    references = " or ".join(dict.fromkeys(comparison.reference for comparison in comparisons.values()))
    header = ["suite", "best known", *(each.replace("reference", references) for each in methods)]
    objective = next(iter(comparisons.values())).objective
    title = (
        f"{objective.title} of the best known design, and each method's gap to it, in {objective.unit} and after "
        "repair; (…) is the share feasible."
    )
    return table_text(title, header, lines)


def _tracking_table(comparison: Comparison, suite: Suite) -> str:
    """Return a row for each group of methods that know the same pulse, since only those are matched fairly."""
    delays = {method: suite_method(method, suite).delay for method in comparison.summaries}
    lines = []
    for delay, knowledge in _KNOWLEDGE_BY_DELAY.items():
        cells = [f"`{method}` {_gap_cell(comparison, method)}" for method in delays if delays[method] == delay]
        lines.append([knowledge, ", ".join(cells)])
    title = (
        f"On `{suite.name}`, compare within a row. "
        f"The best known design has {_best_known_cell(comparison)} {suite.objective.unit}, and knows the current pulse."
    )
    return table_text(title, ["the method knows", f"gap in {suite.objective.unit}"], lines)


def _search_table(comparison: Comparison, suite: Suite) -> str:
    """Return a row for each method that sees only echoes."""
    decimals = comparison.objective.decimals
    lines = [
        [f"`{name}`", interval_text(summary.feasible_gap, "", decimals), percent_text(summary.near_share)]
        for name, summary in comparison.summaries.items()
        if suite_method(name, suite).searcher
    ]
    ceiling = number_text(comparison.summaries[comparison.reference].mean.value, "", decimals)
    title = f"On `{suite.name}`, the ceiling is `{comparison.reference}` on the target's true channel, at {ceiling} dB."
    return table_text(title, ["method", "gap in dB, if feasible", f"within {NEAR_DB:g} dB"], lines)


def overview(comparisons: Mapping[str, Comparison]) -> str:
    """Return each suite's best known score and the main methods' gaps to it, as a Markdown table for each objective."""
    by_objective: dict[str, dict[str, Comparison]] = {}
    search_tables = []
    tracking_tables = []
    for name, comparison in comparisons.items():
        suite = find_suite(name, 1)
        if suite.tracking:
            tracking_tables.append(_tracking_table(comparison, suite))
        elif suite.search:
            search_tables.append(_search_table(comparison, suite))
        else:
            by_objective.setdefault(comparison.objective.name, {})[name] = comparison
    tables = [*map(_static_table, by_objective.values()), *search_tables, *tracking_tables]
    return "\n\n".join(table.rstrip() for table in tables) + "\n"


def readme_table(comparisons: Mapping[str, Comparison]) -> str:
    """Return the main methods' gaps on a few suites. The README's own text explains the table."""
    shown = {name: comparisons[name] for name in _README_SUITES if name in comparisons}
    lines = [["best known", "radar SINR in dB", *map(_best_known_cell, shown.values())]]
    for method, meaning in _README_METHODS.items():
        lines.append([f"`{method}`", meaning, *(_gap_cell(comparison, method) for comparison in shown.values())])
    return "\n" + table_text("", ["method", "what it is", *(f"`{name}`" for name in shown)], lines).strip() + "\n\n"


def results_page(comparisons: Mapping[str, Comparison]) -> str:
    """Return the overview, and every suite's full table with its notes, as Markdown."""
    sections = [_HEAD.format(weights=weights_digest()), "## Overview\n\n" + overview(comparisons)]
    for name, comparison in comparisons.items():
        header, *lines = comparison.table
        notes = [f"- {note}" for note in comparison.notes if not note.startswith("A time with *")]
        sections.append(
            f"## `{name}`\n" + table_text("", header, lines, notes).replace("\n\n", "\n", 1).rstrip() + "\n"
        )
    return "\n".join(sections)


def write_results(comparisons: Mapping[str, Comparison]) -> None:
    """Write the page, and the small table between the README's markers."""
    readme = README.read_text(encoding="utf-8")
    if not _OVERVIEW.search(readme):
        raise SystemExit(f"{README} needs the lines <!-- overview --> and <!-- end of overview -->")
    write_atomically(PAGE, results_page(comparisons))
    write_atomically(README, _OVERVIEW.sub(lambda _: readme_table(comparisons), readme))


if __name__ == "__main__":
    write_results({name: compare(suite=name) for name in SUITE_SIZES})
