"""Trace the street suite's positions again: ``python tools/trace_street.py FOLDER``. It needs Sionna RT.

A new trace finds paths that the shipped files lack, so it must not replace them: see docs/sites.md.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.files.array_files import read_arrays
from risdfrc.files.instance_files import STREET_DATA
from risdfrc.files.storage import atomic_file
from risdfrc.instance import ARRAY_AXES
from risdfrc.sites.tracing import Tracing, trace

TRACINGS = {
    "street-test": Tracing("simple-street-canyon", instances=100, seed=1, bounces=4, rays=100_000),
    "street-training": Tracing("simple-street-canyon", instances=400, seed=0, bounces=4, rays=100_000),
}


def _write_compactly(traced: Path, out: Path) -> None:
    """Keep single precision, which is the tracer's own, and one copy of what all instances share."""
    arrays: dict[str, Any] = read_arrays(traced)
    for name in arrays.keys() & ARRAY_AXES:
        shared = (arrays[name] == arrays[name][:1]).all()
        arrays[name] = (arrays[name][:1] if shared else arrays[name]).astype(np.complex64)
    with atomic_file(out) as file:
        np.savez_compressed(file, **arrays)


def _trace_again(folder: Path) -> None:
    for name, tracing in TRACINGS.items():
        traced = folder / f"{name}-full.npz"
        trace(STREET_DATA / "street.toml", tracing, traced)
        _write_compactly(traced, folder / f"{name}.npz")


if __name__ == "__main__":
    _trace_again(Path(sys.argv[1]))
