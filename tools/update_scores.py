"""Rewrites the shipped reference scores: ``python tools/update_scores.py [SUITE ...]``."""

import ast
import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from risdfrc.files.storage import stored_json, write_atomically
from risdfrc.provenance import modules_behind, spelled, syntax_tree
from risdfrc.study.jobs import Compute, digest
from risdfrc.study.methods import Method, default_methods, suite_method
from risdfrc.study.scoring import FOLDER, SCORES_VERSION, code_digest, scoring_modules, suite_outcomes
from risdfrc.study.solving import Outcome
from risdfrc.study.suites import SUITE_SIZES, SUITE_VERSION, Suite, find_suite

_NAME_FIELDS = {
    ast.Name: "id",
    ast.Attribute: "attr",
    ast.arg: "arg",
    ast.keyword: "arg",
    ast.FunctionDef: "name",
    ast.ClassDef: "name",
}


def _defined(block: list[ast.stmt]) -> Iterator[str]:
    """Yield the names that a module or a class defines, with those of its classes."""
    for statement in block:
        if isinstance(statement, ast.ClassDef):
            yield from _defined(statement.body)
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            yield statement.name
        else:
            yield from _local(statement)


def _local(statement: ast.stmt) -> Iterator[str]:
    for node in ast.walk(statement):
        if isinstance(node, ast.arg):
            yield node.arg
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id


def _number_names(statement: ast.stmt, shared: set[str]) -> list[str]:
    """Replace our names in a statement by their order of appearance, and return them in that order."""
    local = set(_local(statement))
    seen = []
    for node in ast.walk(statement):
        if isinstance(node, ast.ImportFrom) and f"{node.module}".startswith("risdfrc"):
            node.module = None
            node.names = []
        field = _NAME_FIELDS.get(type(node), "")
        name = getattr(node, field, "")
        if name in shared or (name in local and isinstance(node, ast.Name | ast.arg)):
            if name not in seen:
                seen.append(name)
            setattr(node, field, f"#{seen.index(name)}")
    return seen


def shape_digest(trees: Iterable[ast.Module]) -> str:
    """Return a digest of the trees' statements and of which uses which, whatever their names, files and order.

    The trees are used up.
    """
    statements = []
    libraries = set()
    for statement in (each for tree in trees for each in tree.body):
        if isinstance(statement, ast.Import | ast.ImportFrom):
            origin = getattr(statement, "module", "")
            libraries |= {f"{origin} {spelled(alias)}" for alias in statement.names if not origin.startswith("risdfrc")}
        else:
            statements.append(statement)
    shared = set(_defined(statements))
    shapes = []
    uses = defaultdict(list)
    for statement in statements:
        local = set(_local(statement)) if isinstance(statement, ast.FunctionDef) else set()
        names = _number_names(statement, shared)
        shapes.append(digest(spelled(statement)))
        for place, name in enumerate(names):
            if name in shared - local:
                uses[name].append(f"{shapes[-1]}{place}")
    return digest([sorted(libraries), sorted(shapes), sorted(sorted(each) for each in uses.values())])


_SAMPLE = 4  # Enough to catch a moved statement, which changes every instance.
_DECIMALS = 6  # Ten times finer than the default tie tolerance.

Entry = dict[str, Any]


def shipped_methods(suite: Suite) -> dict[str, Method | None]:
    """Return what has shipped scores: the bound, and every default method but the agents, which are quick."""
    names = [name for name in default_methods(suite) if name not in suite.methods.agents]
    return {"bound": None} | {name: suite_method(name, suite) for name in names}


@cache
def _code_shape(modules: tuple[str, ...]) -> str:
    return shape_digest(map(syntax_tree, modules_behind(*modules)))


def _shape(method: Method | None, suite: Suite) -> str:
    options = getattr(method.solver or method.tracker or method.searcher, "keywords", {}) if method else {}
    return f"{_code_shape(scoring_modules(method, suite.objective))}{options or ''}"


def _row(outcome: Outcome, columns: list[str]) -> list[Any]:
    return [round(value, _DECIMALS) if isinstance(value, float) else value for value in map(outcome.get, columns)]


def _still_holds(entry: Entry, method: Method | None, suite: Suite) -> bool:
    """Return whether the code is the entry's own, or has only been moved or renamed and repeats a sample of it.

    A sample alone would pass an edit that touches few instances.
    """
    if entry.get("shape") != _shape(method, suite) or set(entry["rows"]) != {case.fingerprint for case in suite.cases}:
        return False
    if entry["code"] == code_digest(method, suite.objective):
        return True
    sample = replace(suite, cases=suite.cases[: 1 if suite.tracking else _SAMPLE])
    for case, outcome in zip(sample.cases, suite_outcomes([method], sample, Compute(workers=1))[0], strict=True):
        pairs = zip(entry["columns"], _row(outcome, entry["columns"]), entry["rows"][case.fingerprint], strict=True)
        if any(new != old for column, new, old in pairs if column != "seconds"):
            return False
    return True


def update(name: str) -> list[str]:
    """Bring a suite's scores up to date, and return the methods that had to be recomputed."""
    suite = find_suite(name)
    path = FOLDER / f"{name}.json"
    entries = {}
    methods = shipped_methods(suite)
    if path.exists():
        with stored_json(path, "scores", SCORES_VERSION) as content:
            entries = content["methods"]
    stale = [label for label, method in methods.items() if not _still_holds(entries.get(label, {}), method, suite)]
    table = suite_outcomes([methods[label] for label in stale], suite, Compute(progress=True))
    for label, outcomes in zip(stale, table, strict=True):
        if errors := [outcome["error"] for outcome in outcomes if "error" in outcome]:
            raise RuntimeError(f"{label} crashed on {name}: {errors[0]}")
        columns = [column for column in outcomes[0] if column != "shipped"]
        rows = {case.fingerprint: _row(outcome, columns) for case, outcome in zip(suite.cases, outcomes, strict=True)}
        entries[label] = {"columns": columns, "rows": rows}
    stamped = {
        label: {"code": code_digest(method, suite.objective), "shape": _shape(method, suite)}
        | {"columns": entries[label]["columns"], "rows": entries[label]["rows"]}
        for label, method in methods.items()
    }
    content = {"format": "risdfrc-scores", "version": SCORES_VERSION, "suite_version": SUITE_VERSION}
    write_atomically(path, json.dumps(content | {"methods": stamped}).replace("], ", "],\n") + "\n")
    return stale


if __name__ == "__main__":
    for suite_name in sys.argv[1:] or SUITE_SIZES:
        print(f"{suite_name}: recomputed {', '.join(update(suite_name)) or 'nothing'}", flush=True)
