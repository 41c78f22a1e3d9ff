"""Rewrites the shipped reference scores: ``python -m risdfrc.study.scores.update [SUITE ...]``."""

import json
import sys
from dataclasses import replace
from functools import cache
from typing import Any

from risdfrc.files.storage import stored_json, write_atomically
from risdfrc.provenance import modules_behind, syntax_tree
from risdfrc.study.comparison import default_methods
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import Method, suite_method
from risdfrc.study.outcomes import Outcome
from risdfrc.study.scores.shape import shape_digest
from risdfrc.study.scoring import code_digest, scoring_modules, suite_outcomes
from risdfrc.study.shipped_scores import FOLDER, SCORES_VERSION
from risdfrc.study.suites import SUITE_SIZES, SUITE_VERSION, Suite, find_suite

_SAMPLE = 4
_DECIMALS = 6

Entry = dict[str, Any]


def shipped_methods(suite: Suite) -> dict[str, Method | None]:
    """Return what has shipped scores: the bound, and every default method but the agents, which are quick."""
    names = [name for name in default_methods(suite) if name not in suite.model.agents]
    return {"bound": None} | {name: suite_method(name, suite) for name in names}


@cache
def _code_shape(modules: tuple[str, ...]) -> str:
    return shape_digest(map(syntax_tree, modules_behind(*modules)))


def _shape(method: Method | None) -> str:
    options = getattr(method.solver or method.tracker, "keywords", {}) if method else {}
    return f"{_code_shape(scoring_modules(method))}{options or ''}"


def _row(outcome: Outcome, columns: list[str]) -> list[Any]:
    return [round(value, _DECIMALS) if isinstance(value, float) else value for value in map(outcome.get, columns)]


def _still_holds(entry: Entry, method: Method | None, suite: Suite) -> bool:
    """Return whether the code is the entry's own, or has only been moved or renamed and repeats a sample of it.

    A sample alone would pass an edit that touches few instances.
    """
    if entry.get("shape") != _shape(method) or set(entry["rows"]) != {case.fingerprint for case in suite.cases}:
        return False
    if entry["code"] == code_digest(method):
        return True
    sample = replace(suite, cases=suite.cases[: 1 if suite.tracking else _SAMPLE])
    for case, outcome in zip(sample.cases, suite_outcomes([method], sample, Compute(workers=1))[0], strict=True):
        pairs = zip(entry["columns"], _row(outcome, entry["columns"]), entry["rows"][case.fingerprint], strict=True)
        if any(new != old for column, new, old in pairs if column != "seconds"):
            return False
    return True


def update(name: str) -> list[str]:
    """Bring a suite's scores up to date, and return the methods that had to be recomputed."""
    suite, path, entries = find_suite(name), FOLDER / f"{name}.json", {}
    methods = shipped_methods(suite)
    if path.exists():
        with stored_json(path, "scores", SCORES_VERSION) as content:
            entries = {label: entry for label, entry in content["methods"].items() if label in methods}
    stale = [label for label, method in methods.items() if not _still_holds(entries.get(label, {}), method, suite)]
    table = suite_outcomes([methods[label] for label in stale], suite, Compute(progress=True))
    for label, outcomes in zip(stale, table, strict=True):
        if errors := [outcome["error"] for outcome in outcomes if "error" in outcome]:
            raise RuntimeError(f"{label} crashed on {name}: {errors[0]}")
        columns = [column for column in outcomes[0] if column != "shipped"]
        rows = {case.fingerprint: _row(outcome, columns) for case, outcome in zip(suite.cases, outcomes, strict=True)}
        entries[label] = {"columns": columns, "rows": rows}
    stamped = {
        label: {"code": code_digest(method), "shape": _shape(method)}
        | {"columns": entries[label]["columns"], "rows": entries[label]["rows"]}
        for label, method in methods.items()
    }
    content = {"format": "risdfrc-scores", "version": SCORES_VERSION, "suite_version": SUITE_VERSION}
    write_atomically(path, json.dumps(content | {"methods": stamped}).replace("], ", "],\n") + "\n")
    return stale


if __name__ == "__main__":
    for suite_name in sys.argv[1:] or SUITE_SIZES:
        print(f"{suite_name}: recomputed {', '.join(update(suite_name)) or 'nothing'}", flush=True)
