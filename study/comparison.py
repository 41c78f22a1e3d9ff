"""``compare``: methods side by side on the same instances, through the same repair and the same scoring."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from risdfrc.agents.runs import read_curve, shipped_names
from risdfrc.errors import InputError
from risdfrc.files.storage import PathLike, claim_folder, stored_json, write_atomically, write_json
from risdfrc.study.contenders.finding import find_contenders
from risdfrc.study.jobs import Compute
from risdfrc.study.methods import AGENTS, SOLVERS, Method, find_method
from risdfrc.study.reporting.exports import latex_table, results_csv
from risdfrc.study.scoring import Row, score
from risdfrc.study.suites import Suite, find_suite
from risdfrc.study.summary import HEADER, REFERENCE, Summary, summarise, table_cells, table_notes
from risdfrc.study.terminal import table_text

RESULTS_VERSION = 1
_ALWAYS = (REFERENCE, "direct", "gradient")
_STALE = ("stale-0", "stale-1", "stale-2", "stale-4", "stale-8")


@dataclass(frozen=True)
class Comparison:
    """The scores of a comparison. Printing it shows the table."""

    suite: str
    rows: tuple[Row, ...]
    """One for each method, seed and instance."""
    curves: dict[str, list[list[dict[str, float]]]]
    """The learning curve of each seed of each trained method."""

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """Each method's statistics, the best first."""
        return summarise(self.rows)

    @property
    def title(self) -> str:
        """What the table shows."""
        count = 1 + max(row.instance for row in self.rows)
        return f"Radar SINR after repair on {self.suite}, {count} instances; ± is a 95% interval."

    def __str__(self) -> str:
        lines = [table_cells(summary) for summary in self.summaries.values()]
        return table_text(self.title, HEADER, lines, table_notes(self.rows))

    def save(self, folder: PathLike) -> Path:
        """Write results.json, results.csv, table.tex, report.html and TensorBoard runs into a new folder."""
        from risdfrc.study.reporting.boards import log_comparison  # Slow to import.

        folder = claim_folder(folder)
        self.write_files(folder)
        log_comparison(folder / "tensorboard", self.rows, self.summaries)
        return folder

    def write_files(self, folder: Path) -> None:
        """Write all of ``save`` but TensorBoard into a folder that is already ours."""
        from risdfrc.study.reporting.report import html_report  # Slow to import.

        write_json(folder / "results.json", "results", RESULTS_VERSION, {"risdfrc": version("risdfrc"), **asdict(self)})
        write_atomically(folder / "results.csv", results_csv(self.rows, RESULTS_VERSION))
        write_atomically(folder / "table.tex", latex_table(self.title, self.summaries, table_notes(self.rows)))
        write_atomically(folder / "report.html", html_report(self.title, self.rows, self.summaries, self.curves))


def load_comparison(folder: PathLike) -> Comparison:
    """Read the comparison that a results folder or a finished run folder holds."""
    with stored_json(Path(folder, "results.json"), "results", RESULTS_VERSION) as content:
        return Comparison(content["suite"], tuple(Row(**row) for row in content["rows"]), content["curves"])


def default_methods(suite: Suite) -> list[str]:
    """Return every shipped method that suits the suite."""
    if suite.tracking:
        return [*_ALWAYS, *_STALE, "ppo"]
    return [*SOLVERS, *(name for name in AGENTS if f"{name}-{suite.first.qos}" in shipped_names())]


def run_comparison(
    contenders: dict[str, list[Method]], suite: Suite, compute: Compute, fresh: bool = False
) -> Comparison:
    """Score the contenders and the references that every table has."""
    references = {name: [find_method(name, suite.first.qos)] for name in _ALWAYS}
    for name, (reference,) in references.items():
        if [method.identity for method in contenders.get(name, [reference])] != [reference.identity]:
            raise InputError(f"the name {name!r} belongs to a reference in every table; choose another")
    contenders = contenders | references
    curves = {name: [read_curve(each.folder) for each in seeds if each.folder] for name, seeds in contenders.items()}
    rows = score(contenders, suite, compute, fresh)
    return Comparison(suite.name, tuple(rows), {name: each for name, each in curves.items() if any(each)})


def compare(
    methods: Any = None,
    suite: Any = None,
    *,
    instances: int | None = None,
    out: PathLike | None = None,
    env: Mapping[str, Any] | None = None,
    scenario: Any = None,
    fresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cache: PathLike | None = None,
    quiet: bool = False,
) -> Comparison:
    """Compare methods with ADMM-MM, the direct solver and the gradient rule, and print the table.

    Args:
        methods: A dict by name, or a list; by default all that are shipped. Each is a method's name, a run folder, a
            Stable-Baselines3 model, a function from observation to action or from instance to design, such a function
            as "module:function", or a list of these for several seeds.
        suite: A suite's name, a Scenario or its TOML file, a file or folder of instances, or a list of them.
            By default ``scenario``, or else "paper".
        instances: Use only the first so many.
        out: A new folder for the results and the report.
        env: The environment arguments that your policies expect, such as ``{"control": "ris"}``.
        scenario: Supplies what instance files lack.
        fresh: Compute everything here and now, so that all times are this machine's.
        workers: Local processes; all cores by default.
        scheduler: The address of a Dask scheduler to use in their place.
        cache: The folder of finished jobs.
        quiet: Print neither progress nor the table.
    """
    if suite is None:
        suite, scenario = scenario or "paper", None
    cases = find_suite(suite, instances, scenario, tracking=bool(env and env.get("tracking")))
    contenders = find_contenders(default_methods(cases) if methods is None else methods, cases, env)
    if out is not None:
        claim_folder(out)
    comparison = run_comparison(contenders, cases, Compute(workers, scheduler, cache, not quiet), fresh)
    if not quiet:
        print(comparison, flush=True)
    if out is not None:
        comparison.save(out)
    return comparison
