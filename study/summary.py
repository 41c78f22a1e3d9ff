"""Each method's statistics, and the table that every output shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from risdfrc.signal_model import SYMBOL_LEVEL
from risdfrc.study.intervals import FEWEST_INSTANCES, Estimate, estimate, interquartile_mean, share_interval
from risdfrc.study.limits import FAILURE_BELOW_RANDOM_DB
from risdfrc.study.scoring import Row

REFERENCE = SYMBOL_LEVEL.methods.reference
FEWEST_PAIRS = 50
"""Paired gaps have heavier tails than scores: with 30 pairs, an interval on our suites covers as little as 86%."""


@dataclass(frozen=True)
class Summary:
    """One method over all instances and seeds. Gaps are paired, in dB, and positive where the method is better.

    A failure counts as the floor in all but ``feasible_gap_db``, so the other means' intervals allow for failures that
    the instances did not show, and are wide.
    """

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
    instances: int
    feasible_interval: tuple[float, float]
    """The ends of the 95% interval of ``feasible_share``."""
    feasible_gap_db: Estimate
    """To the reference, where both are feasible; NaN if that is nowhere."""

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


def _failure_cost_db(rows: Sequence[Row]) -> float:
    """Return how far a typical score could move: down to the floor, or from a failure up to the bound."""
    # Results of format version 1 have no floor. That of a design no worse than random phases is at least this low.
    down = [FAILURE_BELOW_RANDOM_DB if row.floor_db is None else row.score_db - row.floor_db for row in rows]
    up = [row.bound_db - row.score_db for row in rows]
    return float(max(np.mean(down), np.mean(up)))


def _as_printed(value: Estimate, instances: int) -> Estimate:
    """Drop the interval of a few instances, which spans most of the way from the floor to the bound."""
    return value if instances >= FEWEST_INSTANCES else replace(value, half_width=None)


def mean_score(rows: Sequence[Row]) -> Estimate:
    """Return the mean score of one method's rows as a table prints it, allowing for failures that they do not show."""
    scores = grid(rows, "score_db")
    return _as_printed(estimate(scores, failure_cost=_failure_cost_db(rows)), scores.shape[1])


def _feasible_gap(gaps: np.ndarray, both_feasible: np.ndarray) -> Estimate:
    gap = estimate(gaps, where=both_feasible)
    return gap if both_feasible.any(axis=0).sum() >= FEWEST_PAIRS else replace(gap, half_width=None)


def _summarise(rows: list[Row], reference_rows: list[Row]) -> Summary:
    scores, feasible = grid(rows, "score_db"), grid(rows, "feasible")
    reference, solved = grid(reference_rows, "score_db")[0], grid(reference_rows, "feasible")[0]
    solvable = np.array([row.solved_by_any for row in rows[: len(reference)]])
    # Shipped scores are rounded, and a tie is no win.
    wins = ((scores > reference + 1e-5) & feasible)[:, solved]
    raw = [row.raw_sinr_db for row in rows if row.raw_sinr_db is not None]
    seconds = [row.seconds for row in rows if row.seconds is not None]
    instances = len(reference)
    cost_db = _failure_cost_db(rows)
    reference_cost_db = 0.0 if rows is reference_rows else cost_db
    # Rare failures fall outside the middle half, unless the instances are few.
    middle_cost_db = cost_db if instances < FEWEST_INSTANCES else None
    return Summary(
        method=rows[0].method,
        seeds=len(scores),
        mean_db=estimate(scores, failure_cost=cost_db),
        interquartile_mean_db=estimate(scores, interquartile_mean, failure_cost=middle_cost_db),
        gap_to_reference_db=estimate(scores - reference, where=solved, failure_cost=reference_cost_db),
        gap_to_best_known_db=estimate(scores - grid(rows, "best_known_db"), where=solvable, failure_cost=cost_db),
        gap_to_bound_db=estimate(scores - grid(rows, "bound_db"), failure_cost=cost_db),
        win_rate=float(wins.mean()) if wins.size else math.nan,
        reference_solved=int(solved.sum()),
        raw_sinr_db=float(np.mean(raw)) if raw else None,
        raw_feasible_share=float(grid(rows, "raw_feasible").mean()),
        feasible_share=float(feasible.mean()),
        crashes=sum(bool(row.error) for row in rows),
        seconds=float(np.median(seconds)) if seconds else None,
        shipped=any(row.shipped for row in rows),
        instances=instances,
        feasible_interval=share_interval(feasible),
        feasible_gap_db=_feasible_gap(scores - reference, feasible & solved),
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
    """Return an estimate as 1.23 ± 0.04, rounded outwards so that the printed interval holds the exact one."""
    text = decibel_text(value.value, sign)
    if value.half_width is None:
        return text
    half_width = value.half_width + abs(value.value - round(value.value, 2))
    hundredths = math.ceil(round(100 * half_width, 6))
    return f"{text} ± {hundredths / 100:.2f}"


def percent_text(share: float) -> str:
    """Return a share in percent, and "-" for NaN."""
    return "-" if math.isnan(share) else f"{100 * share:.1f}".removesuffix(".0") + "%"


def share_text(share: float, interval: tuple[float, float]) -> str:
    """Return a share with its interval, rounded outwards, as 99% (94-100)."""
    low, high = interval
    return f"{percent_text(share)} ({math.floor(100 * low)}-{math.ceil(100 * high)})"


def table_header(reference: str) -> tuple[str, ...]:
    """Return the table's columns."""
    gaps = (f"vs {reference.upper()}", "if both feasible", "vs best known", "vs bound")
    return ("method", "SINR dB", "IQM dB", *gaps, "wins", "raw SINR", "raw feasible", "feasible", "ms")


def table_cells(summary: Summary) -> tuple[str, ...]:
    """Return a method's line of the table. The gaps that count failures get no interval: it would dwarf most."""
    s = summary
    return (
        s.method + (f" ({s.seeds} seeds)" if s.seeds > 1 else ""),
        interval_text(_as_printed(s.mean_db, s.instances)),
        interval_text(_as_printed(s.interquartile_mean_db, s.instances)),
        decibel_text(s.gap_to_reference_db.value, "+"),
        interval_text(s.feasible_gap_db, "+"),
        decibel_text(s.gap_to_best_known_db.value, "+"),
        decibel_text(s.gap_to_bound_db.value, "+"),
        percent_text(s.win_rate),
        decibel_text(s.raw_sinr_db),
        percent_text(s.raw_feasible_share),
        share_text(s.feasible_share, s.feasible_interval),
        "-" if s.seconds is None else f"{1000 * s.seconds:.1f}" + "*" * s.shipped,
    )
