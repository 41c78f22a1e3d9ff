"""Suites and designs as stacks in .mat and .npz files, for programs other than ours."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from risdfrc.design import Design
from risdfrc.errors import InputError
from risdfrc.files.array_files import write_arrays
from risdfrc.files.instance_files import instance_variables
from risdfrc.files.storage import PathLike
from risdfrc.files.variables import STAMP
from risdfrc.instance import sizes_text
from risdfrc.study.reporting.exports import file_stem
from risdfrc.study.scoring import MethodsByName
from risdfrc.study.solving import Outcome, outcome_design
from risdfrc.study.suites import Suite

DESIGNS_VERSION = 1
EXPORT_COPIES = 4
"""How often an export holds the instances: as drawn, as known, as a stack, and in the writer's buffers."""
_MAT_VARIABLE_BYTES = 1 << 32  # The format stores a variable's length in 32 bits.


def check_stackable(suite: Suite) -> None:
    """Raise an error unless the suite's instances, and so its designs, fit into one stack."""
    if suite.tracking:
        raise InputError("tracking has no files of designs, since a file would show a method the pulses to come")
    if len(sizes := {sizes_text(case.pulses[0]) for case in suite.cases}) > 1:
        raise InputError(f"a stack has one size, but {suite.name} has {' and '.join(sorted(sizes)[:2])}; split it")


def _fingerprints(suite: Suite) -> np.ndarray:
    return np.array([case.fingerprint for case in suite.cases])


def export_suite(suite: Suite, path: PathLike) -> None:
    """Write what a method may know of each instance, and the fingerprints that tie designs to the true ones."""
    check_stackable(suite)
    largest = len(suite.cases) * max(array.nbytes for array in suite.first.arrays().values())
    if Path(path).suffix.lower() == ".mat" and largest >= _MAT_VARIABLE_BYTES:
        raise InputError(f"{path}: a .mat file holds no variable above 4 GiB; write .npz, or lower instances")
    known = instance_variables([case.pulses[0].as_known() for case in suite.cases])
    write_arrays(path, known | {"fingerprints": _fingerprints(suite)})


def _design_stack(designs: Sequence[Design | None], suite: Suite) -> dict[str, np.ndarray]:
    """Return NaN for a missing design, and zeros for a surface that is not used or a stream that is not sent."""
    first = suite.first
    columns = max((design.waveform.shape[1] for design in designs if design), default=first.samples)
    waveforms = np.zeros((len(designs), first.antennas, columns), complex)
    reflections = np.zeros((len(designs), first.ris_elements), complex)
    for waveform, reflection, design in zip(waveforms, reflections, designs, strict=True):
        if design is None:
            waveform[:] = reflection[:] = np.nan
        else:
            waveform[:, : design.waveform.shape[1]] = design.waveform
            # Repair reads a zero as the phase 0, so zeros alone must not turn into "no surface".
            unset = design.reflection.size and not design.reflection.any()
            reflection[: design.reflection.size] = 1 if unset else design.reflection
    return {"waveform": waveforms, "reflection": reflections}


def write_designs(
    folder: Path, methods_by_name: MethodsByName, suite: Suite, outcomes: Sequence[Sequence[Outcome]]
) -> None:
    """Write a file for each method and seed, with its designs as they were before repair."""
    entries = [
        (file_stem(place, name) + (f"-seed-{seed}" if len(seeds) > 1 else ""), name)
        for place, (name, seeds) in enumerate(methods_by_name.items(), start=1)
        for seed in range(len(seeds))
    ]
    stamp = dict(zip(STAMP, ("risdfrc-designs", DESIGNS_VERSION), strict=True))
    for (stem, name), own in zip(entries, outcomes, strict=True):
        about = {"method": name, "suite": suite.name, "fingerprints": _fingerprints(suite), "stack_axis": "first"}
        write_arrays(folder / f"{stem}.mat", stamp | about | _design_stack([*map(outcome_design, own)], suite))
