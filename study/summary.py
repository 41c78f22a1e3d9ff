"""Each method's statistics, and the table that every output shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from risdfrc.study.intervals import Estimate, estimate, interquartile_mean
from risdfrc.study.scoring import Row
from risdfrc.study.signal_models import SYMBOL_LEVEL

REFERENCE = SYMBOL_LEVEL.reference


@dataclass(frozen=True)
class Summary:
    """One method over all instances and seeds. Gaps are paired, in dB, and positive where the method is better."""

    method: str
    seeds: int
    mean_db: Estimate
    interquartile_mean_db: Estimate
    gap_to_reference_db: Estimate
    """On the instances that the reference solved; NaN if there are none."""
    gap_to_best_known_db: Estimate
    """On the instances that any method solved; NaN if there are none."""
    gap_to_bound_db: Estimate
    win_rate: float
    """The share of the reference's solved instances on which it is feasible and better."""
    reference_solved: int
    """How many those are."""
    raw_sinr_db: float | None
    """Before repair, feasible or not, so not attainable."""
    raw_feasible_share: float
    feasible_share: float
    crashes: int
    seconds: float | None
    """The median for one decision."""
    shipped: bool

    @property
    def gap_to_admm_db(self) -> Estimate:
        """Another name for ``gap_to_reference_db``, whichever the reference is."""
        return self.gap_to_reference_db


def by_method(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Return the rows of each method."""
    grouped: dict[str, list[Row]] = {}
    for row in rows:
        grouped.setdefault(row.method, []).append(row)
    return grouped


def grid(rows: Sequence[Row], field: str) -> np.ndarray:
    """Return a field of one method's rows as (seeds, instances)."""
    return np.array([getattr(row, field) for row in rows]).reshape(rows[-1].seed + 1, -1)


def _gap(differences: np.ndarray, counted: np.ndarray) -> Estimate:
    return estimate(differences[:, counted]) if counted.any() else Estimate(math.nan, None)


def _summarise(rows: list[Row], reference_rows: list[Row]) -> Summary:
    scores, feasible = grid(rows, "score_db"), grid(rows, "feasible")
    reference, solved = grid(reference_rows, "score_db")[0], grid(reference_rows, "feasible")[0]
    solvable = np.array([row.solved_by_any for row in rows[: len(reference)]])
    # Shipped scores are rounded, and a tie is no win.
    wins = ((scores > reference + 1e-5) & feasible)[:, solved]
    raw = [row.raw_sinr_db for row in rows if row.raw_sinr_db is not None]
    seconds = [row.seconds for row in rows if row.seconds is not None]
    return Summary(
        method=rows[0].method,
        seeds=len(scores),
        mean_db=estimate(scores),
        interquartile_mean_db=estimate(scores, interquartile_mean),
        gap_to_reference_db=_gap(scores - reference, solved),
        gap_to_best_known_db=_gap(scores - grid(rows, "best_known_db"), solvable),
        gap_to_bound_db=estimate(scores - grid(rows, "bound_db")),
        win_rate=float(wins.mean()) if wins.size else math.nan,
        reference_solved=int(solved.sum()),
        raw_sinr_db=float(np.mean(raw)) if raw else None,
        raw_feasible_share=float(grid(rows, "raw_feasible").mean()),
        feasible_share=float(feasible.mean()),
        crashes=sum(bool(row.error) for row in rows),
        seconds=float(np.median(seconds)) if seconds else None,
        shipped=any(row.shipped for row in rows),
    )


def summarise(rows: Sequence[Row], reference: str = REFERENCE) -> dict[str, Summary]:
    """Return the summaries by method, the best first. Among equal scores, designs come before failures."""
    grouped = by_method(rows)
    summaries = [_summarise(own, grouped[reference]) for own in grouped.values()]
    summaries.sort(key=lambda each: (-round(each.mean_db.value, 9), -each.feasible_share, each.crashes))
    return {summary.method: summary for summary in summaries}


def decibel_text(value: float | None, sign: str = "", decimals: int = 2) -> str:
    """Return so many decimals, with no sign on what rounds to zero, and "-" for no value."""
    if value is None or math.isnan(value):
        return "-"
    return f"{0:.{decimals}f}" if round(value, decimals) == 0 else f"{value:{sign}.{decimals}f}"


def interval_text(value: Estimate, sign: str = "") -> str:
    """Return an estimate as 1.23 ± 0.04."""
    return decibel_text(value.value, sign) + ("" if value.half_width is None else f" ± {value.half_width:.2f}")


def percent_text(share: float) -> str:
    """Return a share in percent, and "-" for NaN."""
    return "-" if math.isnan(share) else f"{100 * share:.1f}".removesuffix(".0") + "%"


def table_header(reference: str) -> tuple[str, ...]:
    """Return the table's columns."""
    gaps = (f"vs {reference.upper()}", "vs best known", "vs bound")
    return ("method", "SINR dB", "IQM dB", *gaps, "wins", "raw SINR", "raw feasible", "feasible", "ms")


def table_cells(summary: Summary) -> tuple[str, ...]:
    """Return a method's line of the table."""
    s = summary
    return (
        s.method + (f" ({s.seeds} seeds)" if s.seeds > 1 else ""),
        interval_text(s.mean_db),
        interval_text(s.interquartile_mean_db),
        *(interval_text(gap, "+") for gap in (s.gap_to_reference_db, s.gap_to_best_known_db, s.gap_to_bound_db)),
        percent_text(s.win_rate),
        decibel_text(s.raw_sinr_db),
        percent_text(s.raw_feasible_share),
        percent_text(s.feasible_share),
        "-" if s.seconds is None else f"{1000 * s.seconds:.1f}" + "*" * s.shipped,
    )
