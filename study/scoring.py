"""Scoring methods on suites, from the shipped scores, the cache or fresh work."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from risdfrc.files.storage import stored_json
from risdfrc.provenance import source_digest
from risdfrc.study.jobs import Compute, Job, digest, run_jobs
from risdfrc.study.limits import limits_outcome
from risdfrc.study.methods import Method
from risdfrc.study.solving import Detail, Outcome, floored_db, method_outcome, stored_outcome
from risdfrc.study.suites import SUITE_SIZES, Suite

SCORES_VERSION = 1
FOLDER = Path(__file__).with_name("scores")


@cache
def shipped_outcomes(suite: str) -> dict[str, dict[str, dict[str, Any]]]:
    """Return outcomes by the digest of the code that made them, then by fingerprint; edited code finds none."""
    path = FOLDER / f"{suite}.json"
    if suite not in SUITE_SIZES or not path.exists():
        return {}
    with stored_json(path, "scores", SCORES_VERSION) as content:
        return {
            entry["code"]: {key: dict(zip(entry["columns"], row, strict=True)) for key, row in entry["rows"].items()}
            for entry in content["methods"].values()
        }


MethodsByName = dict[str, list[Method]]
"""Each name's method, one for every seed."""
Cell = tuple[Method | None, Suite]
"""A method, or None for the bound and the floor, and the suite to run it on."""

# Jobs hold their instances, so a long study goes in batches of about this many.
_BATCH = 20_000
_COPIED = ("raw_feasible", "raw_sinr_db", "seconds", "stop_reason", "note", "error", "shipped")


@dataclass(frozen=True)
class Row:
    """One method on one instance."""

    method: str
    seed: int
    """Which of the method's several trained seeds."""
    instance: int
    fingerprint: str
    bound_db: float
    best_known_db: float
    """The highest score of any shipped reference or compared method."""
    score_db: float
    """The repaired SINR, or the floor if that is higher or the method failed. All statistics are of this."""
    feasible: bool = False
    raw_feasible: bool = False
    raw_sinr_db: float | None = None
    seconds: float | None = None
    stop_reason: str = "crashed"
    note: str = ""
    error: str = ""
    shipped: bool = False
    """Whether the figures came with the package, so that ``seconds`` is from another machine."""
    sinr_db: float | None = None
    """The repaired SINR; None unless the design is feasible."""
    floor_db: float | None = None
    """What a failure scores on this instance; results of format version 1 do not say."""

    @property
    def solved_by_any(self) -> bool:
        """Whether any method has a design for this instance."""
        return self.floor_db is None or self.best_known_db > self.floor_db


def scoring_modules(method: Method | None) -> tuple[str, ...]:
    """Return the modules of ours behind a method's outcomes; None stands for the bound and the floor."""
    if method is None:
        return (limits_outcome.__module__,)
    return (method_outcome.__module__, method.module) if method.module else (method_outcome.__module__,)


def code_digest(method: Method | None) -> str | None:
    """Return a digest of a method, or for None of the bound and the floor, together with the code that scores it."""
    if method is None:
        return digest(["bound", source_digest(limits_outcome.__module__)])
    return method.identity and digest([method.identity, source_digest(method_outcome.__module__)])


def _job(method: Method | None, code: str | None, suite: Suite, index: int, detail: Detail | None) -> Job:
    case = suite.cases[index]
    if method is None:
        return Job(digest([code, case.fingerprint]), partial(limits_outcome, case.scored), scoring_modules(None))
    if method.stored is not None:
        return Job(None, partial(stored_outcome, method.stored[index], case.pulses[0], detail))
    seed = case.method_seed
    work = partial(method_outcome, method.solver, method.tracker, method.identity, case.pulses, seed, detail)
    return Job(code and digest([code, case.fingerprint, seed, detail]), work, scoring_modules(method))


def _batches(cells: Iterable[Cell]) -> Iterator[list[Cell]]:
    batch: list[Cell] = []
    for cell in cells:
        batch.append(cell)
        if sum(len(suite.cases) for _, suite in batch) >= _BATCH:
            yield batch
            batch = []
    if batch:
        yield batch


def cell_outcomes(
    cells: Iterable[Cell], compute: Compute, label: str, fresh: bool = False, detail: Detail | None = None
) -> list[list[Outcome]]:
    """Return each cell's outcome on each of its cases. Comparisons, sweeps and figures all get their numbers here."""
    table: list[list[Outcome]] = []
    for batch in _batches(cells):
        jobs, places = [], []
        for method, suite in batch:
            code, row = code_digest(method), []
            # Shipped scores come without details.
            anew = fresh or (detail is not None and method is not None)
            shipped = {} if anew else shipped_outcomes(suite.name).get(code or "", {})
            for index, case in enumerate(suite.cases):
                if case.fingerprint in shipped:
                    row.append({**shipped[case.fingerprint], "shipped": True})
                else:
                    row.append({})
                    places.append(row[-1])
                    jobs.append(_job(method, code, suite, index, detail))
            table.append(row)
        for place, outcome in zip(places, run_jobs(jobs, compute, label, not fresh), strict=True):
            place.update(outcome)
    return table


def suite_outcomes(
    methods: list[Method | None], suite: Suite, compute: Compute, fresh: bool = False, detail: Detail | None = None
) -> list[list[Outcome]]:
    """Return each method's outcome on each case; None stands for the bound and the floor."""
    return cell_outcomes([(method, suite) for method in methods], compute, f"scoring on {suite.name}", fresh, detail)


def methods_of(methods_by_name: MethodsByName) -> list[Method | None]:
    """Return what must run for ``make_rows``: None, then every seed of every contender."""
    return [None, *(method for seeds in methods_by_name.values() for method in seeds)]


def make_rows(methods_by_name: MethodsByName, suite: Suite, outcomes: list[list[Outcome]]) -> list[Row]:
    """Return a row for every method, seed and case, from the outcomes of ``methods_of(contenders)``."""
    limits, *table = outcomes
    shipped = shipped_outcomes(suite.name).values()
    shared = []
    for index, (number, case) in enumerate(zip(suite.numbers, suite.cases, strict=True)):
        known = [*(kept.get(case.fingerprint, {}) for kept in shipped), *(row[index] for row in table)]
        best = max(floored_db(each, limits[index]["floor_db"]) for each in known)
        shared.append((number, case.fingerprint, limits[index]["bound_db"], best))
    entries = [(name, seed) for name, seeds in methods_by_name.items() for seed in range(len(seeds))]
    rows = []
    for (name, seed), own in zip(entries, table, strict=True):
        for of_case, limit, outcome in zip(shared, limits, own, strict=True):
            feasible, floor = outcome.get("feasible_share") == 1, limit["floor_db"]
            copied = {key: outcome[key] for key in _COPIED if key in outcome}
            copied |= {"sinr_db": outcome["sinr_db"] if feasible else None, "floor_db": floor}
            rows.append(Row(name, seed, *of_case, floored_db(outcome, floor), feasible, **copied))
    return rows


def score(methods_by_name: MethodsByName, suite: Suite, compute: Compute, fresh: bool = False) -> list[Row]:
    """Return a row for every method, seed and case."""
    return make_rows(methods_by_name, suite, suite_outcomes(methods_of(methods_by_name), suite, compute, fresh))
