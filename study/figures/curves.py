"""A sweep's result, as a table, as CSV and for pgfplots."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from risdfrc.files.storage import PathLike, claim_folder, write_atomically
from risdfrc.study.figures.pgfplots import pgfplots_picture, pgfplots_table
from risdfrc.study.figures.varying import plain_value, value_labels
from risdfrc.study.intervals import FEWEST_INSTANCES, Estimate, share_interval
from risdfrc.study.reporting.exports import csv_text
from risdfrc.study.scoring import Row
from risdfrc.study.summary import by_method, decibel_text, grid, interval_text, mean_score, share_text
from risdfrc.study.terminal import table_text

SWEEP_VERSION = 1


@dataclass(frozen=True)
class SweepPoint:
    """One method at one value."""

    method: str
    value: Any
    sinr_db: Estimate
    """The mean score over draws and seeds, in which a failure counts as in ``compare``."""
    feasible_share: float
    bound_db: float
    seeds: int
    feasible_interval: tuple[float, float] = (0.0, 1.0)
    """The ends of the 95% interval of ``feasible_share``."""


def sweep_points(value: Any, rows: Sequence[Row]) -> list[SweepPoint]:
    """Return each method's point from the rows of one value."""
    points = []
    for method, own in by_method(rows).items():
        feasible = grid(own, "feasible")
        share = float(feasible.mean())
        bound_db = float(grid(own, "bound_db").mean())
        points.append(
            SweepPoint(method, value, mean_score(own), share, bound_db, len(feasible), share_interval(feasible))
        )
    return points


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 6) + 0.0


@dataclass(frozen=True)
class Sweep:
    """The scores of a sweep. Printing it shows the table."""

    parameter: str
    instances: int
    """Draws for each value."""
    points: tuple[SweepPoint, ...]
    notes: tuple[str, ...]

    @property
    def curves(self) -> dict[str, list[SweepPoint]]:
        """Each method's points: by rising value if the values are numbers, or else as they were given."""
        curves: dict[str, list[SweepPoint]] = {}
        for point in sorted(self.points, key=lambda point: point.value) if self.numeric else self.points:
            curves.setdefault(point.method, []).append(point)
        return curves

    @property
    def numeric(self) -> bool:
        """Whether every value is a number."""
        return not any(isinstance(plain_value(point.value), str) for point in self.points)

    @property
    def places(self) -> list[float]:
        """Where the values lie on the figure's axis."""
        points = next(iter(self.curves.values()))
        return [plain_value(point.value) if self.numeric else index for index, point in enumerate(points)]

    @property
    def labels(self) -> list[str]:
        """The values as short texts, in the order of ``places``."""
        points = next(iter(self.curves.values()))
        return value_labels(self.parameter, [point.value for point in points])[0]

    @property
    def has_failures(self) -> bool:
        """Whether any method found no feasible design on some draw."""
        return any(point.feasible_share < 1 for point in self.points)

    @property
    def title(self) -> str:
        """What the table shows."""
        title = f"Radar SINR in dB after repair, {self.instances} draws; "
        if self.instances < FEWEST_INSTANCES:
            title += f"its interval needs {FEWEST_INSTANCES}."
        else:
            title += "± is a 95% interval."
        if self.has_failures:
            title += " Where a method failed, the share feasible follows, with its 95% interval."
        return title

    def __str__(self) -> str:
        lines = [
            [label, *map(_cell, points), decibel_text(points[0].bound_db)]
            for label, points in zip(self.labels, zip(*self.curves.values(), strict=True), strict=True)
        ]
        return table_text(self.title, [self.parameter, *self.curves, "bound"], lines, self.notes)

    def save(self, folder: PathLike) -> Path:
        """Write sweep.csv, sweep.pdf, sweep.png, sweep.dat, sweep.tex and sweep.txt into a new folder."""
        from risdfrc.study.figures.column_figure import axis_label, write_column_figure  # Slow to import.

        folder = claim_folder(folder)
        write_atomically(folder / "sweep.csv", _csv(self))
        write_atomically(folder / "sweep.txt", f"{self}\n")
        write_atomically(folder / "sweep.dat", pgfplots_table(self, SWEEP_VERSION))
        write_atomically(folder / "sweep.tex", pgfplots_picture(self, axis_label(self.parameter)))
        write_column_figure(folder, self)
        return folder


def _cell(point: SweepPoint) -> str:
    if point.feasible_share == 1:
        return interval_text(point.sinr_db)
    return f"{interval_text(point.sinr_db)}, {share_text(point.feasible_share, point.feasible_interval)}"


def _csv(sweep: Sweep) -> str:
    header = ["method", sweep.parameter, "sinr_db", "half_width_db", "feasible_share", "bound_db", "seeds"]
    lines = []
    labels = sweep.labels
    for points in sweep.curves.values():
        for label, p in zip(labels, points, strict=True):
            value = label if sweep.parameter == "site" else plain_value(p.value)
            numbers = map(_rounded, (p.sinr_db.value, p.sinr_db.half_width, p.feasible_share, p.bound_db))
            lines.append([p.method, value, *numbers, p.seeds, sweep.instances, SWEEP_VERSION])
    return csv_text([*header, "instances", "format_version"], lines)
