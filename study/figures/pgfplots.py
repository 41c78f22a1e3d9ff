"""A sweep for LaTeX: a picture that holds its own numbers, and the same numbers as a table."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from risdfrc.study.reporting.exports import latex_text

if TYPE_CHECKING:
    from risdfrc.study.figures.curves import Sweep

# As in sweep.pdf, markers and dashes tell the curves apart without colour.
_COLOURS = ("orange!80!red", "blue!70!cyan", "black", "teal", "magenta!80!black", "brown", "cyan")
_MARKS = ("o", "square", "triangle", "diamond", "x", "+", "pentagon", "star", "asterisk", "oplus", "otimes")
_DASHES = ("solid", "dashed", "dashdotted", "dashdotdotted")
_TICK_CHARACTERS = 36  # About so many fit side by side under a column's axis.


def _number(value: float) -> str:
    return f"{round(value, 4) + 0.0:.4f}"


def pgfplots_table(sweep: "Sweep", version: int) -> str:
    """Return the content of sweep.dat."""
    # TeX cannot misread these names, and the number keeps them distinct.
    names = [f"m{place}-" + re.sub(r"[^A-Za-z0-9]+", "-", name)[:40] for place, name in enumerate(sweep.curves, 1)]
    header = [f"{name}{part}" for name in names for part in ("", "-ci", "-feasible")]
    lines = [f"% risdfrc sweep of {sweep.parameter}, format version {version}", " ".join(["x", "bound", *header])]
    for place, points in zip(sweep.places, zip(*sweep.curves.values(), strict=True), strict=True):
        numbers = [points[0].bound_db]
        for point in points:
            numbers += [point.sinr_db.value, point.sinr_db.half_width or 0, point.feasible_share]
        lines.append(" ".join([str(place), *map(_number, numbers)]))
    return "\n".join([*lines, ""])


def _style(index: int) -> str:
    colour, mark, dashes = (choices[index % len(choices)] for choices in (_COLOURS, _MARKS, _DASHES))
    return f"{colour}, {dashes}, mark={mark}, mark options={{solid}}"


def _plot(style: str, places: Sequence[float], values: Iterable[float], errors: Iterable[float | None] = ()) -> str:
    points = [f"({place},{_number(value)})" for place, value in zip(places, values, strict=True)]
    for index, error in enumerate(errors):
        if error is not None:
            points[index] += f" +- (0,{_number(error)})"
    return "\n".join([rf"\addplot[{style}] coordinates {{", *(f"  {point}" for point in points), "};"])


def _axis(options: Sequence[str], plots: Sequence[str]) -> list[str]:
    return [r"\begin{axis}[", *(f"  {option}," for option in options), "]", *plots, r"\end{axis}"]


def _ticks(sweep: "Sweep") -> tuple[list[str], list[str]]:
    """Return the options that place the ticks in every panel, and those that label them in the lowest."""
    places = sweep.places
    listed = f"xtick={{{','.join(map(str, places))}}}"
    if sweep.numeric:
        # Between a few whole numbers, pgfplots would put ticks at fractions.
        few_whole = all(isinstance(place, int) for place in places) and max(places) - min(places) < 8
        return [listed] if few_whole else [], ["/pgf/number format/1000 sep={}"]
    labelling = ["xticklabels={" + ",".join(f"{{{latex_text(label)}}}" for label in sweep.labels) + "}"]
    if len(places) * max(map(len, sweep.labels)) > _TICK_CHARACTERS:
        labelling.append("xticklabel style={rotate=25, anchor=north east}")
    else:
        labelling.append("typeset ticklabels with strut")
    return [listed], labelling


def pgfplots_picture(sweep: "Sweep", label: str) -> str:
    """Return the content of sweep.tex. It reads no file, so it draws the same from any folder."""
    places = sweep.places
    curves = sweep.curves
    sinr_plots = []
    share_plots = []
    for index, (name, points) in enumerate(curves.items()):
        bars = f"{_style(index)}, error bars/.cd, y dir=both, y explicit, error bar style={{solid}}"
        widths = [point.sinr_db.half_width for point in points]
        sinr_plots.append(_plot(bars, places, [point.sinr_db.value for point in points], widths))
        sinr_plots.append(rf"\addlegendentry{{{latex_text(name)}}}")
        share_plots.append(_plot(_style(index), places, [100 * point.feasible_share for point in points]))
    bounds = [point.bound_db for point in next(iter(curves.values()))]
    sinr_plots += [_plot("gray, thick, dotted", places, bounds), r"\addlegendentry{upper bound}"]

    placing, labelling = _ticks(sweep)
    # The labels take about 1.5 cm beside the axis. "near ticks" holds whichever compat the document sets.
    shared = ["scale only axis", r"width=\linewidth-1.6cm", "grid=major", "xlabel near ticks", "ylabel near ticks"]
    shared += placing
    lowest = [f"xlabel={{{latex_text(label)}}}", *labelling]
    upper = ["name=sinr", r"height=0.55\linewidth", "ylabel={radar SINR (dB)}", "legend cell align=left"]
    upper.append(f"legend columns={2 if max(map(len, curves)) <= 16 else 1}")
    upper.append("legend style={at={(0.5,1.02)}, anchor=south, draw=none, nodes={text height=1.6ex, text depth=0.4ex}}")
    upper.append("legend style={/tikz/every even column/.append style={column sep=1em}}")
    if sweep.has_failures:
        lower = ["at={(sinr.south west)}", "anchor=north west", "yshift=-2mm", r"height=0.17\linewidth"]
        lower += [r"ylabel={feasible (\%)}", "ymin=-15", "ymax=115", "ytick={0,50,100}"]
        axes = _axis([*shared, *upper, "xticklabels={}", "scaled x ticks=false"], sinr_plots)
        axes += _axis([*shared, *lower, *lowest], share_plots)
    else:
        axes = _axis([*shared, *upper, *lowest], sinr_plots)
    comments = ["% " + " ".join(text.split()) for text in (r"Needs \usepackage{pgfplots}.", sweep.title, *sweep.notes)]
    return "\n".join([*comments, r"\begin{tikzpicture}[font=\footnotesize]", *axes, r"\end{tikzpicture}%", ""])
