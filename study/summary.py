"""Each method's statistics, and the table that every output shows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from risdfrc.study.intervals import Estimate, estimate, interquartile_mean
from risdfrc.study.outcomes import FAILURE_BELOW_RANDOM_DB
from risdfrc.study.scoring import Row

REFERENCE = "admm-mm"
HEADER = (
    "method",
    "SINR dB",
    "IQM dB",
    "vs ADMM-MM",
    "vs best known",
    "vs bound",
    "wins",
    "raw SINR",
    "raw feasible",
    "feasible",
    "ms",
)


@dataclass(frozen=True)
class Summary:
    """One method over all instances and seeds. Gaps are paired, in dB, and positive where the method is better."""

    method: str
    seeds: int
    mean_db: Estimate
    interquartile_mean_db: Estimate
    gap_to_admm_db: Estimate
    gap_to_best_known_db: Estimate
    gap_to_bound_db: Estimate
    win_rate: float
    """The share of instances on which it is feasible and above ADMM-MM."""
    raw_sinr_db: float | None
    """Before repair, feasible or not, so not attainable."""
    raw_feasible_share: float
    feasible_share: float
    crashes: int
    seconds: float | None
    """The median for one decision."""
    shipped: bool


def _summarise(rows: list[Row], reference: np.ndarray) -> Summary:
    def grid(field: str) -> np.ndarray:
        return np.array([getattr(row, field) for row in rows]).reshape(-1, len(reference))

    scores, ran = grid("score_db"), [row for row in rows if not row.error]
    return Summary(
        method=rows[0].method,
        seeds=len(scores),
        mean_db=estimate(scores),
        interquartile_mean_db=estimate(scores, interquartile_mean),
        gap_to_admm_db=estimate(scores - reference),
        gap_to_best_known_db=estimate(scores - grid("best_known_db")),
        gap_to_bound_db=estimate(scores - grid("bound_db")),
        # Shipped scores are rounded, and a tie is no win.
        win_rate=float(np.mean((scores > reference + 1e-5) & grid("feasible"))),
        raw_sinr_db=float(np.mean([row.raw_sinr_db or 0.0 for row in ran])) if ran else None,
        raw_feasible_share=float(grid("raw_feasible").mean()),
        feasible_share=float(grid("feasible").mean()),
        crashes=len(rows) - len(ran),
        seconds=float(np.median([row.seconds or 0.0 for row in ran])) if ran else None,
        shipped=any(row.shipped for row in rows),
    )


def summarise(rows: Sequence[Row]) -> dict[str, Summary]:
    """Return the summaries by method, the best first."""
    by_method: dict[str, list[Row]] = {}
    for row in rows:
        by_method.setdefault(row.method, []).append(row)
    reference = np.array([row.score_db for row in by_method[REFERENCE]])
    summaries = sorted((_summarise(own, reference) for own in by_method.values()), key=lambda s: -s.mean_db.value)
    return {summary.method: summary for summary in summaries}


def _interval(value: Estimate, sign: str = "") -> str:
    return f"{value.value:{sign}.2f}" + ("" if value.half_width is None else f" ± {value.half_width:.2f}")


def _percent(share: float) -> str:
    return f"{100 * share:.1f}".removesuffix(".0") + "%"


def table_cells(summary: Summary) -> tuple[str, ...]:
    """Return a method's line of the table under ``HEADER``."""
    s = summary
    return (
        s.method + (f" ({s.seeds} seeds)" if s.seeds > 1 else ""),
        _interval(s.mean_db),
        _interval(s.interquartile_mean_db),
        *(_interval(gap, "+") for gap in (s.gap_to_admm_db, s.gap_to_best_known_db, s.gap_to_bound_db)),
        _percent(s.win_rate),
        "-" if s.raw_sinr_db is None else f"{s.raw_sinr_db:.2f}",
        _percent(s.raw_feasible_share),
        _percent(s.feasible_share),
        "-" if s.seconds is None else f"{1000 * s.seconds:.1f}" + "*" * s.shipped,
    )


def table_notes(rows: Sequence[Row]) -> list[str]:
    """Return what a reader of the table must also know: failures, caveats, and times from another machine."""
    notes = []
    if not all(row.feasible for row in rows):
        notes.append(f"A failure scores {FAILURE_BELOW_RANDOM_DB:g} dB below random phases, never its own SINR.")
    for method, count in Counter(row.method for row in rows if row.error).items():
        error = next(row.error for row in rows if row.method == method and row.error)
        notes.append(f"{method} crashed {count} times, first with {error}")
    notes += [f"{method}: {note}." for method, note in dict.fromkeys((row.method, row.note) for row in rows) if note]
    if any(row.shipped for row in rows):
        notes.append("A time with * came with the package; --fresh measures it on this machine.")
    return notes
