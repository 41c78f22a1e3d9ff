"""The self-contained HTML report."""

import base64
import io
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from risdfrc.study.scoring import Row
from risdfrc.study.summary import Summary, percent_text
from risdfrc.study.time_curves import TimeCurves

if TYPE_CHECKING:
    from risdfrc.study.comparison import Comparison

Curves = dict[str, list[list[dict[str, float]]]]


def _colour(summaries: dict[str, Summary], name: str) -> tuple[float, ...]:
    index = list(summaries).index(name) % 20
    return matplotlib.colormaps["tab20"](2 * index % 20 + index // 10)


def _legend(axes: Axes, handles: list, names: Sequence[str]) -> None:
    # A name is passed outright, since matplotlib hides a label of its own that starts with an underscore.
    legend = axes.legend(handles, [f" {name}" for name in names], loc="center left", bbox_to_anchor=(1, 0.5))
    legend.set_frame_on(False)


def _gaps(axes: Axes, summaries: dict[str, Summary], reference: str) -> None:
    for place, (name, summary) in enumerate(summaries.items()):
        gap = summary.feasible_gap_db
        axes.errorbar(gap.value, -place, xerr=gap.half_width, fmt="o", ms=4, capsize=4, color=_colour(summaries, name))
    axes.axvline(0, color="k", lw=0.8)
    labels = [f"{name} ({percent_text(summary.feasible_share)} feasible)" for name, summary in summaries.items()]
    axes.set_yticks(-np.arange(len(summaries)), labels)
    axes.set_xscale("symlog", linthresh=0.5)
    axes.set_xticks([-20, -10, -5, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 5, 10])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.autoscale()
    axes.set_xlabel(f"SINR above {reference} (dB; linear within ±0.5, logarithmic beyond)")


def _distribution(axes: Axes, summaries: dict[str, Summary], rows: Sequence[Row]) -> None:
    scores = {name: [row.score_db for row in rows if row.method == name] for name in summaries}
    _legend(axes, [axes.ecdf(scores[name], color=_colour(summaries, name)) for name in summaries], list(summaries))
    axes.set(xlabel="SINR (dB)", ylabel="share of instances below")


def _milliseconds(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")


def _speed(axes: Axes, summaries: dict[str, Summary]) -> None:
    timed = {name: summary for name, summary in summaries.items() if summary.seconds}
    points = [
        axes.scatter(1000 * (summary.seconds or 0), summary.mean_db.value, color=_colour(summaries, name))
        for name, summary in timed.items()
    ]
    _legend(axes, points, list(timed))
    axes.set(xlabel="median time per decision (ms)", ylabel="mean SINR (dB)")
    _milliseconds(axes)


def _against_time(axes: Axes, summaries: dict[str, Summary], curves: TimeCurves) -> None:
    handles, names = [], [name for name in summaries if name in curves]
    last_ms = 1.5e3 * max(curve[-1]["seconds"] for curve in curves.values())
    for name in names:
        ms, sinr_db = [1000 * point["seconds"] for point in curves[name]], [point["sinr_db"] for point in curves[name]]
        style: dict[str, Any] = {"color": _colour(summaries, name), "marker": "o", "ms": 3, "markevery": slice(-1)}
        handles += axes.step([*ms, last_ms], [*sinr_db, sinr_db[-1]], where="post", **style)
    best = max(curve[-1]["sinr_db"] for curve in curves.values())
    # The last tenths of a dB decide, and the first steps lose ten.
    axes.set_yscale("function", functions=(lambda y: np.arcsinh(3 * (y - best)), lambda z: best + np.sinh(z) / 3))
    low = axes.dataLim.ymin - 0.1
    axes.set_yticks(sorted({round(best - gap, 1) for gap in (0, 0.2, 0.5, 1, 2, 5, 10, 20, 40) if best - gap > low}))
    axes.set_ylim(low - 0.1 * (best - low), best + 0.1)
    _legend(axes, handles, names)
    axes.set(xlabel="time allowed (ms)", ylabel="best mean SINR (dB; top stretched)")
    _milliseconds(axes)


def _learning(axes: Axes, summaries: dict[str, Summary], curves: Curves, reference: str) -> None:
    handles = {}
    for name, seeds in curves.items():
        for curve in seeds:
            steps, gaps = ([point.get(key, np.nan) for point in curve] for key in ("step", "gap_to_admm_db"))
            (handles[name],) = axes.plot(np.divide(steps, 1000), gaps, ".-", color=_colour(summaries, name))
    axes.axhline(0, color="k", lw=0.8)
    _legend(axes, list(handles.values()), list(handles))
    axes.set(xlabel="environment steps (thousands)", ylabel=f"SINR above {reference} (dB)")


def _picture(draw: Callable[..., None], *data: object) -> str:
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure((8.5, 4), layout="constrained")
        axes = figure.subplots()
        draw(axes, *data)
        axes.grid(alpha=0.3)
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def html_report(comparison: "Comparison") -> str:
    """Return a page that needs no other file and no network."""
    summaries, reference = comparison.summaries, comparison.reference.upper()
    pictures = {
        f"Paired gap to {reference}, if both are feasible, with 95% intervals": _picture(_gaps, summaries, reference),
        "Distribution of SINR": _picture(_distribution, summaries, comparison.rows),
        "SINR against decision time": _picture(_speed, summaries),
    }
    if timed := comparison.time_curves:
        count = int(next(iter(timed.values()))[0]["instances"])
        first = "instance" if count == 1 else f"{count} instances"
        caption = f"Quality against time, measured in one run on the first {first}"
        pictures[caption] = _picture(_against_time, summaries, timed)
    if comparison.curves:
        caption = "Learning curves, on each run's own validation instances and against the reference of its day"
        pictures[caption] = _picture(_learning, summaries, comparison.curves, reference)
    template = jinja2.Template(Path(__file__).with_name("report.jinja").read_text(encoding="utf-8"), autoescape=True)
    header, *lines = comparison.table
    texts = {"title": comparison.title, "notes": comparison.notes, "reference": reference}
    return template.render(header=header, lines=lines, pictures=pictures, version=version("risdfrc"), **texts)
