"""``sweep``: any methods against one parameter of the scenario, scored as ``compare`` scores them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from risdfrc.errors import InputError, warn
from risdfrc.files.scenario_files import resolve_scenario
from risdfrc.files.storage import PathLike, claim_folder
from risdfrc.scenario import Scenario
from risdfrc.study.contenders.finding import find_contenders
from risdfrc.study.contenders.staging import EnvLike, wants_tracking
from risdfrc.study.figures.curves import Sweep, sweep_points
from risdfrc.study.jobs import Compute
from risdfrc.study.reporting.notes import delay_notes, method_notes, noting_warnings
from risdfrc.study.scoring import Contenders, cell_outcomes, make_rows, methods_of
from risdfrc.study.suites import Suite, checked_count, custom_suite
from risdfrc.study.terminal import show

_MOST_VALUES = 1000
_MOST_INSTANCES = 200_000


def _scenarios(base: Scenario, vary: object, qos: str | None) -> tuple[str, dict[Any, Scenario]]:
    """Return the parameter, and the scenario for each of its values as the scenario spells them."""
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError('vary must name one parameter and its values, as in {"power_dbw": [10, 15, 20]}')
    ((name, given),) = vary.items()
    listed = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(itertools.islice(given, _MOST_VALUES + 1)) if listed else []
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"vary must give {name} a list of 1 to {_MOST_VALUES} values")
    if qos is not None and str(name).lower() == "qos":
        raise InputError("qos is both varied and fixed; leave one out")
    # Both change at once, since a metric may need the varied parameter.
    metric = {} if qos is None else {"qos": qos}
    changed = [base.changed(**metric, **{str(name): value}) for value in values]
    name = str(name).lower()
    scenarios = {getattr(scenario, name): scenario for scenario in changed}
    if len(scenarios) < len(values):
        raise InputError(f"vary gives {name} the same value twice")
    return name, scenarios


def _contenders(methods: Any, suite: Suite, env: EnvLike | None) -> Contenders:
    contenders = find_contenders([*suite.model.always, "random-phase"] if methods is None else methods, suite, env)
    if not contenders:
        raise InputError("there is no method to draw; name one at least")
    for name, seeds in contenders.items():
        if seeds[0].stored is not None:
            raise InputError(f"{name}: a file's designs are for one suite, and a sweep has one for each value")
    return contenders


def sweep(
    methods: Any = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    scenario: Scenario | PathLike | None = None,
    qos: str | None = None,
    instances: int = 50,
    out: PathLike | None = None,
    env: EnvLike | None = None,
    fresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cache: PathLike | None = None,
    quiet: bool = False,
) -> Sweep:
    """Score methods at each value of one parameter, on shared draws, and print the table.

    Args:
        methods: As for ``compare``; by default the references and "random-phase".
        vary: One parameter of ``Scenario`` and its values, such as ``{"power_dbw": [10, 15, 20]}``.
        scenario: A Scenario, a preset or a TOML file for all other parameters; by default the paper's.
        qos: Replaces the scenario's metric.
        instances: Draws for each value.
        out: A new folder for the figure and its tables.
        env: What your policies were trained in, as for ``compare``.
        fresh: Use no cached scores.
        workers: Local processes; all cores by default.
        scheduler: The address of a Dask scheduler to use in their place.
        cache: The folder of finished jobs.
        quiet: Print neither progress nor the table.
    """
    with noting_warnings() as remarks:
        base = resolve_scenario(scenario)
        parameter, scenarios = _scenarios(base, vary, qos)
        count, tracking = checked_count(instances), wants_tracking(env)
        if count * len(scenarios) > _MOST_INSTANCES:
            raise InputError(f"{count} draws of {len(scenarios)} values pass the limit of {_MOST_INSTANCES:,} in all")
        suites = [custom_suite(f"{parameter}={value}", each, count, tracking) for value, each in scenarios.items()]
        if len(suites) > 1 and len({suite.cases[0].fingerprint for suite in suites}) == 1:
            warn(f"{parameter} changes nothing in this scenario, so every curve is flat")
        settings = [(_contenders(methods, suite, env), suite) for suite in suites]
    folder = None if out is None else claim_folder(out)
    cells = [(method, suite) for contenders, suite in settings for method in methods_of(contenders)]
    outcomes = iter(cell_outcomes(cells, Compute(workers, scheduler, cache, not quiet), f"sweeping {parameter}", fresh))
    points, all_rows = [], []
    for value, (contenders, suite) in zip(scenarios, settings, strict=True):
        rows = make_rows(contenders, suite, [next(outcomes) for _ in methods_of(contenders)])
        points += sweep_points(value, rows)
        all_rows += rows
    result = Sweep(parameter, count, tuple(points), (*remarks, *delay_notes(*settings[0]), *method_notes(all_rows)))
    if folder is not None:
        result.save(folder)
    if not quiet:
        show(str(result))
    return result
