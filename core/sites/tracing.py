"""Tracing a site into a stack of instances, in parts that survive an interruption."""

import hashlib
import shutil
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from risdfrc.channels import with_symbols_and_estimates
from risdfrc.errors import InputError, checked_int, checked_seed, warn
from risdfrc.files.array_files import Arrays, check_suffix, read_arrays, write_arrays
from risdfrc.files.instance_variables import instance_variables
from risdfrc.files.scenario_files import ScenarioLike, resolve_site
from risdfrc.files.storage import PathLike, claim_folder, naming, stored_json, user_path, write_json
from risdfrc.sites.drawing import draw_positions, named_rows, range_bins
from risdfrc.sites.paths import summed_link, summed_row
from risdfrc.sites.rays import MOST_SEGMENTS, Tracer
from risdfrc.sites.site import Site
from risdfrc.streams import held_out_seed

TRACE_VERSION = 1
_POINTS_IN_A_PART = 64
_STACK_LIMIT = 1 << 26  # The numbers that a file may hold and still be read.


@dataclass(frozen=True)
class Tracing:
    """What defines a trace, besides its site."""

    scene: str
    """One of Sionna's scenes, such as simple-street-canyon or munich; free-space; or a Mitsuba .xml file."""
    instances: int = 100
    """How many sets of positions to draw."""
    seed: int = 0
    """Seeds the positions and symbols. Trace a training set and a test set with different seeds."""
    bounces: int = 4
    """The most reflections on a path; one of them may be a diffraction."""
    rays: int = 100_000
    """The rays that each array sends out to find paths."""

    def __post_init__(self) -> None:
        checked_int("instances", self.instances, 1, 100_000)
        checked_seed(self.seed)
        checked_int("bounces", self.bounces, 0, 16)
        checked_int("rays", self.rays, 100, 1e8)
        if self.rays * self.bounces > MOST_SEGMENTS:
            raise InputError(f"with {self.bounces} bounces, at most {MOST_SEGMENTS // self.bounces} rays fit in memory")


def trace(
    scenario: ScenarioLike, tracing: Tracing, out: PathLike, progress: Callable[[int], None] = lambda done: None
) -> None:
    """Write a site's traced instances to ``out``, with their ``positions_m``.

    Finished parts wait in a folder beside it, so that the same call goes on where it stopped.
    """
    scenario, site = resolve_site(scenario)
    out = user_path(out)
    _check_request(site, scenario.samples, tracing, out)
    tracer = Tracer(tracing.scene, site.carrier_hz, tracing.bounces, tracing.rays)
    folder = _parts_folder(out, site, tracing)
    generators = [np.random.default_rng(held_out_seed(f"trace/{tracing.seed}", i)) for i in range(tracing.instances)]
    positions_m = draw_positions(site, generators)
    moving = site.points.sizes_m.any(axis=1)

    fixed = _part(folder / "fixed.npz", lambda: _link(tracer, site) | _rows(tracer, site, positions_m[:1, ~moving]))
    step, parts = max(_POINTS_IN_A_PART // max(moving.sum(), 1), 1), []
    for first in range(0, tracing.instances, step):
        progress(first)
        parts.append(
            _part(folder / f"{first}.npz", partial(_rows, tracer, site, positions_m[first : first + step, moving]))
        )
    progress(tracing.instances)

    def joined(name: str) -> np.ndarray:
        every = np.empty((*positions_m.shape[:2], *fixed[name].shape[2:]), fixed[name].dtype)
        every[:, ~moving], every[:, moving] = fixed[name], np.concatenate([part[name] for part in parts])
        return every

    link, rows = fixed["link"], [joined("direct"), joined("ris")]
    lengths_m = np.array([joined("direct_m"), joined("ris_m") + fixed["link_m"]])
    channels = named_rows(site, rows) | {
        "bs_to_ris": np.broadcast_to(link, (tracing.instances, *link.shape)),
        "clutter_range_bins": range_bins(site, link, rows, lengths_m, scenario.samples),
    }
    batch = with_symbols_and_estimates(scenario, generators, channels)
    instances = [scenario.instance_from(batch, row) for row in range(tracing.instances)]
    write_arrays(out, instance_variables(instances) | {"positions_m": positions_m})
    shutil.rmtree(folder)
    _warn_of_dead_points(site, link, rows)


def _check_request(site: Site, samples: int, tracing: Tracing, out: Path) -> None:
    check_suffix(out)
    if out.exists():
        raise InputError(f"{out} exists, and is never overwritten; choose another name")
    points = len(site.points.centres_m)
    most = _STACK_LIMIT // (site.link.size + 2 * points * (sum(site.link.shape) + samples))
    if tracing.instances > most:
        raise InputError(f"a file holds at most {most} instances of this site; trace several files, with other seeds")
    parts = site.places() | ({"site.surface": site.surface} if site.surface else {})
    modelled = [
        f"{label}.{key}"
        for label, part in parts.items()
        for key, unset in (("bs_loss_db", 0), ("ris_loss_db", 0), ("rician_factor", None))
        if getattr(part, key, unset) != unset
    ]
    if modelled:
        warn(f"the scene decides what is blocked and scattered, so a trace does not use {', '.join(modelled)}")


def _parts_folder(out: Path, site: Site, tracing: Tracing) -> Path:
    folder, scene = out.with_name(f"{out.name}.parts"), user_path(tracing.scene)
    described = repr((site, tracing)).encode() + (scene.read_bytes() if scene.is_file() else b"")
    digest = hashlib.sha256(described).hexdigest()
    if not (folder / "trace.json").exists():
        write_json(claim_folder(folder) / "trace.json", "trace", TRACE_VERSION, asdict(tracing) | {"digest": digest})
    with stored_json(folder / "trace.json", "trace", TRACE_VERSION) as record:
        if record["digest"] != digest:
            raise InputError("belongs to a trace with other settings; repeat those, or delete its folder")
    return folder


def _part(path: Path, compute: Callable[[], Arrays]) -> Arrays:
    if not path.exists():
        write_arrays(path, compute())
    with naming(path):
        return read_arrays(path)


def _link(tracer: Tracer, site: Site) -> Arrays:
    if site.surface is None:
        return {"link": site.link, "link_m": np.zeros(())}
    station, surface = site.apertures
    (rays,) = tracer(station.centre_m, surface.centre_m[None])
    link = summed_link(station, surface, rays.gains, rays.departures, rays.arrivals, rays.lengths_m)
    return {"link": link, "link_m": np.array(rays.strongest_m)}


def _rows(tracer: Tracer, site: Site, positions_m: np.ndarray) -> Arrays:
    """Return the rows from both arrays to positions (B, points, 3), and the lengths of their strongest paths."""
    traced: Arrays = {}
    for side, array in zip(("direct", "ris"), site.apertures, strict=True):
        rows = np.zeros((*positions_m.shape[:2], len(array.offsets_m)), complex)
        lengths_m = np.zeros(positions_m.shape[:2])
        found = tracer(array.centre_m, positions_m.reshape(-1, 3)) if rows.size else []
        for index, rays in zip(np.ndindex(lengths_m.shape), found, strict=False):
            rows[index] = summed_row(array, rays.gains, rays.departures, rays.lengths_m)
            lengths_m[index] = rays.strongest_m
        traced |= {side: rows, f"{side}_m": lengths_m}
    return traced


def _warn_of_dead_points(site: Site, link: np.ndarray, rows: Sequence[np.ndarray]) -> None:
    if link.size and not link.any():
        warn("no ray from the base station reaches the front of site.surface; it may be inside a wall")
    dead: np.ndarray = np.logical_not(rows[0].any(axis=-1) | (rows[1].any(axis=-1) & link.any()))
    labels = np.array([label for label, place in site.places().items() for _ in range(getattr(place, "count", 1))])
    for label in site.places():
        if (instances := np.flatnonzero(dead[:, labels == label].any(axis=1))).size:
            warn(f"no ray reaches {label} in {instances.size} instances, first in {instances[0]}; it may be indoors")
