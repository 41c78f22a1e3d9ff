"""Scoring methods on a suite, from the shipped scores, the cache or fresh work."""

from dataclasses import dataclass
from functools import partial

from risdfrc.provenance import source_digest
from risdfrc.study.cache import digest
from risdfrc.study.jobs import Compute, Job, run_jobs
from risdfrc.study.methods import Method
from risdfrc.study.outcomes import Outcome, bound_outcome, method_outcome
from risdfrc.study.shipped_scores import shipped_outcomes
from risdfrc.study.suites import Case, Suite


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
    """The repaired SINR or, after a failure, the instance's floor. All statistics are of this."""
    feasible: bool = False
    raw_feasible: bool = False
    raw_sinr_db: float | None = None
    seconds: float | None = None
    stop_reason: str = "crashed"
    note: str = ""
    error: str = ""
    shipped: bool = False
    """Whether the figures came with the package, so that ``seconds`` is from another machine."""

    @property
    def sinr_db(self) -> float | None:
        """The repaired SINR; None unless the design is feasible."""
        return self.score_db if self.feasible else None


def code_digest(method: Method | None) -> str | None:
    """Return a digest of a method, or for None of the bound, together with the code that scores it."""
    identity = "bound" if method is None else method.identity
    return identity and digest([identity, source_digest(method_outcome.__module__)])


def _job(method: Method | None, code: str | None, case: Case) -> Job:
    key = code and digest([code, case.fingerprint])
    if method is None:
        return Job(key, partial(bound_outcome, case.scored))
    # Seeded by the instance, so that a score depends on neither the order of the cases nor their number.
    seed = int(case.fingerprint[:8], 16)
    return Job(key, partial(method_outcome, method.solver, method.tracker, method.identity, case.pulses, seed))


def suite_outcomes(
    methods: list[Method | None], suite: Suite, compute: Compute, fresh: bool = False
) -> list[list[Outcome]]:
    """Return each method's outcome on each case; None stands for the bound."""
    shipped = {} if fresh else shipped_outcomes(suite.name)
    table: list[list[Outcome]] = []
    jobs, places = [], []
    for method in methods:
        code = code_digest(method)
        kept = shipped.get(code or "", {})
        table.append([])
        for case in suite.cases:
            table[-1].append({**kept[case.fingerprint], "shipped": True} if case.fingerprint in kept else {})
            if not table[-1][-1]:
                jobs.append(_job(method, code, case))
                places.append(table[-1][-1])
    for place, outcome in zip(places, run_jobs(jobs, compute, f"scoring on {suite.name}", not fresh), strict=True):
        place.update(outcome)
    return table


def score(contenders: dict[str, list[Method]], suite: Suite, compute: Compute, fresh: bool = False) -> list[Row]:
    """Return a row for every method, seed and case."""
    entries = [(name, seed, method) for name, seeds in contenders.items() for seed, method in enumerate(seeds)]
    bounds, *table = suite_outcomes([None, *(method for *_, method in entries)], suite, compute, fresh)
    best = []
    for index, case in enumerate(suite.cases):
        kept = [outcomes.get(case.fingerprint, {}) for outcomes in shipped_outcomes(suite.name).values()]
        best.append(max(each["score_db"] for each in [*kept, *(row[index] for row in table)] if "score_db" in each))
    return [
        Row(name, seed, index, case.fingerprint, bounds[index]["bound_db"], best[index], **outcomes[index])
        for (name, seed, _), outcomes in zip(entries, table, strict=True)
        for index, case in enumerate(suite.cases)
    ]
