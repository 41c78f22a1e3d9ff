"""Designs in .npz and .mat files."""

from dataclasses import asdict

from risdfrc.design import Design
from risdfrc.errors import InputError
from risdfrc.files.array_files import read_arrays, scalar, write_arrays
from risdfrc.files.storage import PathLike, check_format, naming
from risdfrc.instance import Instance
from risdfrc.metrics import evaluate, receive_filter

DESIGN_VERSION = 1


def save_design(instance: Instance, design: Design, path: PathLike) -> None:
    """Write a design with its receive filter and its metrics on the instance. An infeasible one gets no SINR."""
    metrics = asdict(evaluate(instance, design))
    if not metrics["feasible"]:
        del metrics["sinr_db"]
    stamp = {"risdfrc_format": "risdfrc-design", "risdfrc_version": DESIGN_VERSION, "instance": instance.fingerprint()}
    write_arrays(path, stamp | vars(design) | {"receive_filter": receive_filter(instance, design)} | metrics)


def load_design(path: PathLike) -> Design:
    """Read a file's ``waveform`` (M×L) and ``reflection`` (N), which is empty or absent without a surface."""
    with naming(path):
        found = read_arrays(path, ("risdfrc_format", "risdfrc_version", "waveform", "reflection"))
        if "risdfrc_format" in found:
            check_format(
                "design", scalar(found["risdfrc_format"]), scalar(found.get("risdfrc_version")), DESIGN_VERSION
            )
        if "waveform" not in found:
            raise InputError("waveform is missing")
        return Design(found["waveform"], found["reflection"].ravel() if "reflection" in found else None)
