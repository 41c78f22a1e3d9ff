"""Results as CSV and LaTeX, in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from risdfrc.study.scoring import Row

_COLUMNS = (
    *("method", "instance", "sinr_db", "feasible", "seconds", "seed", "score_db", "raw_sinr_db", "raw_feasible"),
    *("bound_db", "best_known_db", "stop_reason", "note", "error", "shipped", "fingerprint", "floor_db"),
)
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "\n": " ", "\r": " "}
    # After a row's end, [ and * would be read as its arguments.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)


def _cell(value: Any) -> Any:
    """Return a value that no spreadsheet takes for a formula."""
    risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r")))
    return f"'{value}" if risky else value


def csv_text(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> str:
    """Return a CSV file's content; None is an empty cell."""
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(value) for value in line] for line in lines)])
    return text.getvalue()


def results_csv(rows: Sequence[Row], version: int) -> str:
    """Return one line for each row. ``sinr_db`` is empty unless the design is feasible."""
    return csv_text([*_COLUMNS, "format_version"], ([*(getattr(r, name) for name in _COLUMNS), version] for r in rows))


def latex_text(text: str) -> str:
    """Return a text that LaTeX prints as it is."""
    return text.translate(_LATEX)


def file_stem(place: int, name: str) -> str:
    """Return a safe and distinct file name for the method at this place of a list."""
    return "{:02d}-{}".format(place, re.sub(r"[^\w-]", "_", name)[:60])


def latex_table(title: str, table: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """Return a tabular that needs no package, with the title and the notes as comments."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    comments = ["% " + " ".join(text.split()) for text in (title, *notes)]
    header, *body = map(line, table)
    start = r"\begin{tabular}{l" + "r" * (len(table[0]) - 1) + "}"
    return "\n".join([*comments, start, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
