"""Rewrites the shipped reference scores: ``python -m risdfrc.study.scores.update [SUITE ...]``."""

import json
import sys

from risdfrc.files.storage import write_atomically
from risdfrc.study.comparison import default_methods
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import AGENTS, Method, find_method
from risdfrc.study.scoring import code_digest, suite_outcomes
from risdfrc.study.shipped_scores import FOLDER, SCORES_VERSION
from risdfrc.study.suites import SUITE_SIZES, SUITE_VERSION, find_suite


def update(name: str) -> None:
    """Score the bound and every default method but the agents, which are quick, on a whole suite."""
    suite = find_suite(name)
    methods: dict[str, Method | None] = {"bound": None}
    for each in default_methods(suite):
        if each not in AGENTS:
            methods[each] = find_method(each, suite.first.qos, suite.tracking)
    entries = {}
    table = suite_outcomes(list(methods.values()), suite, Compute(progress=True))
    for (label, method), outcomes in zip(methods.items(), table, strict=True):
        if errors := [outcome["error"] for outcome in outcomes if "error" in outcome]:
            raise RuntimeError(f"{label} crashed on {name}: {errors[0]}")
        columns = [column for column in outcomes[0] if column != "shipped"]
        rows = {
            case.fingerprint: [round(v, 6) if isinstance(v, float) else v for v in map(outcome.get, columns)]
            for case, outcome in zip(suite.cases, outcomes, strict=True)
        }
        entries[label] = {"code": code_digest(method), "columns": columns, "rows": rows}
    content = {"format": "risdfrc-scores", "version": SCORES_VERSION, "suite_version": SUITE_VERSION}
    write_atomically(FOLDER / f"{name}.json", json.dumps(content | {"methods": entries}).replace("], ", "],\n") + "\n")


if __name__ == "__main__":
    for suite_name in sys.argv[1:] or SUITE_SIZES:
        update(suite_name)
