"""Solve one drawn or loaded instance with any method."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

from risdfrc.errors import InputError
from risdfrc.scripts.command import Qos, keywords, run_command

INFEASIBLE = 3


@dataclass(frozen=True)
class Options:
    """Solve one instance. The exit status is 3 if no feasible design is found."""

    file: tyro.conf.Positional[Path | None] = None
    """An .npz or .mat instance; without one, an instance is drawn."""
    method: str = "direct"
    """direct, admm-mm, admm-mm-paper, gradient, greedy-phase, random-phase, no-ris, random-action, ppo, sac, td3, or
    a run folder."""
    options: tuple[str, ...] = ()
    """The method's keywords, such as restarts=8 or engine=cvxpy."""
    qos: Qos | None = None
    """Replaces the metric of the file or the scenario."""
    scenario: str | None = None
    """A TOML file or a preset to draw from; with a file, it supplies what the file lacks."""
    seed: int = 0
    """Seeds the draw and the method."""
    out: Path | None = None
    """Save the waveform, reflection and receive filter in this new .npz or .mat file."""
    plot: Path | None = None
    """Draw beampattern, constellations, surface and convergence in this new .png, .pdf or .svg file."""


def _instance(options: Options) -> Any:
    from risdfrc.files.instance_files import load_instance
    from risdfrc.files.scenario_files import resolve_scenario

    scenario = resolve_scenario(options.scenario)
    changes: dict[str, Any] = {"qos": options.qos} if options.qos else {}
    if options.file is None:
        return scenario.changed(**changes).draw(options.seed)
    return load_instance(options.file, scenario if options.scenario else None, **changes)


def _check_outputs(options: Options) -> None:
    for path, suffixes in ((options.out, (".npz", ".mat")), (options.plot, (".png", ".pdf", ".svg"))):
        if path and path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
        if path and path.exists():
            raise InputError(f"{path} exists, and is never overwritten; choose another name")


def _describe(instance: Any, method: str, result: Any) -> dict[str, str]:
    from risdfrc.detection import detection_probability, symbol_error_rates
    from risdfrc.instance import sizes_text
    from risdfrc.optimal.bound import upper_bound_db

    raw, symbols = result.raw_metrics, instance.symbols.size
    raw_state = f"infeasible ({raw.violated_symbols} symbols violated, modulus error {raw.modulus_error:.1g})"
    lines = {
        "instance": f"{sizes_text(instance)}, QoS {instance.qos}",
        "method": f"{method}, {result.iterations} iterations, {result.stop_reason}",
        "note": result.note,
        "bound": f"{upper_bound_db(instance):.3f} dB",
    }
    if result.sinr_db is None:
        return lines | {"feasible": f"no: {result.metrics.violated_symbols} of {symbols} symbols are violated"}
    return lines | {
        "SINR": f"{result.sinr_db:.3f} dB",
        "feasible": "yes",
        "before repair": f"{raw.sinr_db:.3f} dB, {'feasible' if raw.feasible else raw_state}",
        "detection": f"{detection_probability(instance, result.design):.3f} at a false-alarm rate of 1e-6",
        "symbol errors": ", ".join(f"{rate:.1e}" for rate in symbol_error_rates(instance, result.design)),
    }


def _solve(options: Options, _command: str) -> int:
    _check_outputs(options)
    instance = _instance(options)

    from risdfrc.files.design_files import save_design
    from risdfrc.files.storage import atomic_file
    from risdfrc.study.methods import solve

    result = solve(instance, options.method, **({"seed": options.seed} | keywords(options.options)))
    for label, text in _describe(instance, options.method, result).items():
        if text:
            print(f"{label:<14} {text}")
    if options.out:
        save_design(instance, result.design, options.out)
    if options.plot:
        from risdfrc.envs.pictures.viewer import draw_design

        with atomic_file(options.plot) as file:
            draw_design(instance, result.design, result.history).savefig(file, format=options.plot.suffix[1:].lower())
    return 0 if result.metrics.feasible else INFEASIBLE


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line and run."""
    run_command("solve", Options, _solve, arguments)


if __name__ == "__main__":
    main()
