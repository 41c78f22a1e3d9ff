"""A sweep's result, as a table, as CSV and for pgfplots."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.files.storage import PathLike, claim_folder, write_atomically
from risdfrc.study.intervals import Estimate, estimate
from risdfrc.study.reporting.exports import csv_text, latex_text
from risdfrc.study.scoring import Row
from risdfrc.study.summary import by_method, decibel_text, grid, interval_text, percent_text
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


def sweep_points(value: Any, rows: Sequence[Row]) -> list[SweepPoint]:
    """Return each method's point from the rows of one value."""
    points = []
    for method, own in by_method(rows).items():
        share, bound_db = (float(grid(own, field).mean()) for field in ("feasible", "bound_db"))
        points.append(
            SweepPoint(method, value, estimate(scores := grid(own, "score_db")), share, bound_db, len(scores))
        )
    return points


def plain_value(value: Any) -> Any:
    """Return a parameter's value as a number without needless decimals, or else as text."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else value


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

    def __str__(self) -> str:
        title = f"Radar SINR in dB after repair, {self.instances} draws; ± is a 95% interval, (…) the share feasible."
        lines = [
            [str(plain_value(points[0].value)), *map(_cell, points), decibel_text(points[0].bound_db)]
            for points in zip(*self.curves.values(), strict=True)
        ]
        return table_text(title, [self.parameter, *self.curves, "bound"], lines, self.notes)

    def save(self, folder: PathLike) -> Path:
        """Write sweep.csv, sweep.pdf, sweep.png, sweep.dat, sweep.tex and sweep.txt into a new folder."""
        from risdfrc.study.figures.column_figure import axis_label, write_column_figure  # Slow to import.

        folder = claim_folder(folder)
        write_atomically(folder / "sweep.csv", _csv(self))
        write_atomically(folder / "sweep.txt", f"{self}\n")
        write_atomically(folder / "sweep.dat", _pgfplots_table(self))
        write_atomically(folder / "sweep.tex", _pgfplots_picture(self, axis_label(self.parameter)))
        write_column_figure(folder, self)
        return folder


def _cell(point: SweepPoint) -> str:
    return interval_text(point.sinr_db) + (
        f" ({percent_text(point.feasible_share)})" if point.feasible_share < 1 else ""
    )


def _csv(sweep: Sweep) -> str:
    header = ["method", sweep.parameter, "sinr_db", "half_width_db", "feasible_share", "bound_db", "seeds"]
    lines = []
    for points in sweep.curves.values():
        for p in points:
            numbers = map(_rounded, (p.sinr_db.value, p.sinr_db.half_width, p.feasible_share, p.bound_db))
            lines.append([p.method, plain_value(p.value), *numbers, p.seeds, sweep.instances, SWEEP_VERSION])
    return csv_text([*header, "instances", "format_version"], lines)


def _columns(sweep: Sweep) -> list[str]:
    """Return a name for each method that TeX cannot misread; the number keeps them distinct."""
    return [f"m{place}-" + re.sub(r"[^A-Za-z0-9]+", "-", name)[:40] for place, name in enumerate(sweep.curves, 1)]


def _pgfplots_table(sweep: Sweep) -> str:
    header = [f"{column}{part}" for column in _columns(sweep) for part in ("", "-ci", "-feasible")]
    lines = [f"% risdfrc sweep of {sweep.parameter}, format version {SWEEP_VERSION}", " ".join(["x", "bound", *header])]
    for place, points in zip(sweep.places, zip(*sweep.curves.values(), strict=True), strict=True):
        own = [(point.sinr_db.value, point.sinr_db.half_width or 0, point.feasible_share) for point in points]
        numbers = np.round([points[0].bound_db, *np.ravel(own)], 4) + 0.0
        lines.append(" ".join([str(place), *(f"{number:.4f}" for number in numbers)]))
    return "\n".join([*lines, ""])


def _pgfplots_picture(sweep: Sweep, label: str) -> str:
    options = [r"width=\linewidth", f"xlabel={{{latex_text(label)}}}", "ylabel={radar SINR (dB)}", "grid=major"]
    options += ["cycle list name=black white", "legend columns=2", "legend style={at={(0.5,1.03)}, anchor=south}"]
    if not sweep.numeric:
        labels = (latex_text(str(point.value)) for point in next(iter(sweep.curves.values())))
        options += ["xtick=data", "xticklabels={" + ",".join(f"{{{each}}}" for each in labels) + "}"]
    lines = [r"% Needs \usepackage{pgfplots}, and sweep.dat.", r"\begin{tikzpicture}", r"\begin{axis}["]
    lines += [*(f"  {option}," for option in options), "]"]
    for name, column in zip(sweep.curves, _columns(sweep), strict=True):
        source = f"table[x=x, y={column}, y error={column}-ci] {{sweep.dat}};"
        lines += [
            rf"\addplot+[error bars/.cd, y dir=both, y explicit] {source}",
            rf"\addlegendentry{{{latex_text(name)}}}",
        ]
    lines += [r"\addplot[gray, thick, dotted] table[x=x, y=bound] {sweep.dat};", r"\addlegendentry{upper bound}"]
    return "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}", ""])
