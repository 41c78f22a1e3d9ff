"""Tracing a site into a stack of instances with Sionna RT. Nothing else in the package touches Sionna."""

import hashlib
import json
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from risdfrc.channels import with_symbols_and_estimates
from risdfrc.errors import InputError, checked_int, checked_seed, unknown_name, warn
from risdfrc.files.array_files import Arrays, check_suffix, read_arrays, write_arrays
from risdfrc.files.scenario_files import ScenarioLike, resolve_site
from risdfrc.files.storage import PathLike, claim_folder, naming, refuse_object, stored_json, user_path, write_json
from risdfrc.sites.drawing import draw_positions, named_channels, range_bins
from risdfrc.sites.paths import Rays, summed_link, summed_row, unit_vectors
from risdfrc.sites.propagation import SPEED_OF_LIGHT
from risdfrc.sites.site import Site
from risdfrc.streams import held_out_seed

OLDEST_LLVM = 17
"""Older ones lack an instruction that Sionna's kernels use, and abort the process when they meet it."""
# Sionna drops candidate paths without a word in two ways: when its buffer is full, and when two of them share a slot
# of the hash table with which it removes duplicates. All points of one call share both. The second loses a share of
# about candidates/slots. Sionna's own table has 10⁶ slots; docs/sites.md has the losses that were measured with it.
_PATH_BUFFER = 1_000_000
_HASH_SLOTS = 2**25 - 39  # A prime, since hashes are taken modulo it. The table takes 256 MiB.
_MOST_CANDIDATES = _HASH_SLOTS // 2000  # In one call, for a loss of 0.05% at most.
_POINTS_IN_A_CALL = 8  # Each has 900 candidates on the street and 1800 in Munich, with the default rays.
_SEGMENTS_IN_A_CALL = 2**25  # Rays × bounces × points. Sionna keeps about 50 bytes for each, and counts in 32 bits.
MOST_SEGMENTS = 2**28
"""The most rays × bounces, which take about 13 GB for a single point."""
_PROBE = """
import json, drjit
gpu = any(drjit.has_backend(each) for name, each in drjit.JitBackend.__members__.items() if name in ("CUDA", "Metal"))
print(json.dumps([bool(gpu), drjit.detail.llvm_version()[0]]))
"""
TRACE_VERSION = 1
_POINTS_IN_A_PART = 64  # The most that an interruption loses. Unfinished traces of earlier releases rely on it.
_STACK_LIMIT = 1 << 26  # The numbers that a file may hold and still be read.


def check_installed() -> None:
    """Raise an error unless Sionna RT can run. Another process looks, since a failure may abort it."""
    if find_spec("sionna") is None or find_spec("drjit") is None:
        raise InputError("tracing needs Sionna RT; install risdfrc with its extra: pip install 'risdfrc[trace]'")
    done = subprocess.run([sys.executable, "-P", "-c", _PROBE], capture_output=True, text=True, errors="replace")
    check_backend(*(json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else (False, -1)))


def check_backend(has_gpu: bool, llvm: int) -> None:
    """Raise an error unless there is a GPU or a usable LLVM; ``llvm`` is its major version, negative for none."""
    if not has_gpu and llvm < OLDEST_LLVM:
        found = "finds none" if llvm < 0 else f"finds LLVM {llvm}"
        raise InputError(
            f"without a GPU, Sionna RT needs LLVM {OLDEST_LLVM} or later, but {found}; install it "
            "(apt install libllvm19, or brew install llvm), or set DRJIT_LIBLLVM_PATH to its library"
        )


class Tracer:
    """A loaded scene, with vertically polarised antennas. Paths reflect, diffract once, and cross no wall."""

    def __init__(self, scene: str, carrier_hz: float, bounces: int, rays: int) -> None:
        check_installed()
        from sionna import rt

        self._rt = rt
        self._carrier_hz = carrier_hz
        self._options = {"max_depth": bounces, "samples_per_src": rays, "diffraction": bounces > 0, "refraction": False}
        self._group = int(np.clip(_SEGMENTS_IN_A_CALL // (rays * max(bounces, 1)), 1, _POINTS_IN_A_CALL))
        self._candidates = 0
        """How many candidate paths the last call to Sionna kept."""
        file = _scene_file(rt, scene)
        try:
            self._scene = rt.load_scene(file)
            self._scene.frequency = carrier_hz
        except Exception as error:  # Mitsuba and Sionna raise several kinds, for the file and for its materials.
            raise InputError(f"{scene}: Sionna RT cannot use this scene at {carrier_hz:g} Hz ({error})") from None
        antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        self._scene.tx_array = self._scene.rx_array = antenna
        self._solver = rt.PathSolver(deterministic=True)
        try:
            self._generator = self._solver._candidate_generator
            self._own_slots = rt.path_solvers.SBCandidateGenerator.MIN_SPEC_COUNT_SIZE
        except AttributeError:
            raise InputError("cannot tell whether this Sionna RT drops paths; install sionna-rt 2.2") from None
        self._solver._candidate_generator = self._generate

    def _generate(self, **arguments: Any) -> Any:
        """Run Sionna's private candidate generator with a larger hash table, and count. Sionna offers neither."""
        generator_class = self._rt.path_solvers.SBCandidateGenerator
        generator_class.MIN_SPEC_COUNT_SIZE = _HASH_SLOTS  # Sionna reads it from the class.
        try:
            buffer = self._generator(**arguments)
        finally:
            generator_class.MIN_SPEC_COUNT_SIZE = self._own_slots
        buffer.schedule()
        self._candidates = int(buffer.paths_counter[0])
        return buffer

    def __call__(self, source_m: np.ndarray, points_m: np.ndarray) -> list[Rays]:
        """Return the paths from a source to each of some points."""
        groups = np.split(points_m, range(self._group, len(points_m), self._group))
        return [rays for group in groups for rays in self._within_budget(source_m, group)]

    def _within_budget(self, source_m: np.ndarray, points_m: np.ndarray) -> list[Rays]:
        """Trace a group of points, in halves if together they have so many candidates that Sionna drops some."""
        found = self._trace(source_m, points_m)
        if self._candidates <= _MOST_CANDIDATES:
            return found
        if len(points_m) > 1:
            return [rays for half in np.array_split(points_m, 2) for rays in self._within_budget(source_m, half)]
        if self._candidates >= _PATH_BUFFER:
            raise InputError(
                f"the point at {points_m[0].round(2).tolist()} fills Sionna RT's buffer of {_PATH_BUFFER} candidate "
                "paths, so it would drop the others; use fewer bounces or rays"
            )
        lost_percent = np.ceil(100 * self._candidates / _HASH_SLOTS)
        warn(
            f"a point has so many candidate paths that Sionna RT drops up to {lost_percent:g}% "
            "of them at random; fewer bounces or rays lose fewer"
        )
        return found

    def _trace(self, source_m: np.ndarray, points_m: np.ndarray) -> list[Rays]:
        """Return the paths of one call to Sionna."""
        scene = self._scene
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add(self._rt.Transmitter("risdfrc-source", position=source_m.tolist()))
        for index, point_m in enumerate(points_m):
            scene.add(self._rt.Receiver(f"risdfrc-point-{index}", position=point_m.tolist()))
        paths = self._solver(scene, seed=1, max_num_paths_per_src=_PATH_BUFFER, **self._options)

        def table(tensor: Any) -> np.ndarray:
            values = np.array(tensor, float)
            return values.reshape(len(points_m), values.size // len(points_m))

        delays_s = table(paths.tau)
        # Sionna's amplitudes leave out the carrier's phase, which decides how direct and reflected paths add.
        gains = (table(paths.a[0]) + 1j * table(paths.a[1])) * np.exp(-2j * np.pi * self._carrier_hz * delays_s)
        departures = unit_vectors(table(paths.phi_t), np.pi / 2 - table(paths.theta_t))
        arrivals = unit_vectors(table(paths.phi_r), np.pi / 2 - table(paths.theta_r))
        columns = (gains, departures, arrivals, SPEED_OF_LIGHT * delays_s)
        found = (delays_s > 0) & (gains != 0)
        return [Rays(*(column[row][valid] for column in columns)) for row, valid in enumerate(found)]


def _scene_file(rt: Any, scene: str) -> str | None:
    if user_path(scene).is_file():
        return str(user_path(scene))
    if scene.lower().endswith(".xml"):
        raise InputError(f"{scene}: no such file")
    files = {name: file for name, file in vars(rt.scene).items() if isinstance(file, str) and file.endswith(".xml")}
    known: dict[str, str | None] = {"free-space": None} | {name.replace("_", "-"): file for name, file in files.items()}
    name = scene.lower().replace("_", "-")
    if name not in known:
        raise unknown_name("scene", scene, known)
    return known[name]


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
    from risdfrc.files.instance_files import instance_variables  # Loads numba, which --help does without.

    scenario, site = resolve_site(scenario)
    out = user_path(out)
    if not isinstance(scenario.objective, str):
        refuse_object(scenario.objective)  # Now, and not after the rays have been traced.
    _check_request(site, scenario.samples, tracing, out)
    tracer = Tracer(tracing.scene, site.carrier_hz, tracing.bounces, tracing.rays)
    folder = _parts_folder(out, site, tracing)
    generators = [np.random.default_rng(held_out_seed(f"trace/{tracing.seed}", i)) for i in range(tracing.instances)]
    positions_m = draw_positions(site, generators)
    moving = site.points.sizes_m.any(axis=1)

    fixed = _part(folder / "fixed.npz", lambda: _link(tracer, site) | _rows(tracer, site, positions_m[:1, ~moving]))
    step = max(_POINTS_IN_A_PART // max(int(moving.sum()), 1), 1)
    parts = []
    for first in range(0, tracing.instances, step):
        progress(first)
        compute = partial(_rows, tracer, site, positions_m[first : first + step, moving])
        parts.append(_part(folder / f"{first}.npz", compute))
    progress(tracing.instances)

    def joined(name: str) -> np.ndarray:
        every = np.empty((*positions_m.shape[:2], *fixed[name].shape[2:]), fixed[name].dtype)
        every[:, ~moving] = fixed[name]
        every[:, moving] = np.concatenate([part[name] for part in parts])
        return every

    link = fixed["link"]
    rows = [joined("direct"), joined("ris")]
    lengths_m = np.array([joined("direct_m"), joined("ris_m") + fixed["link_m"]])
    channels = named_channels(site, link, rows, range_bins(site, link, rows, lengths_m, scenario.samples))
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
    unset = {"bs_loss_db": 0, "ris_loss_db": 0, "rician_factor": None}
    values = [(label, key, value) for label, part in parts.items() for key, value in asdict(part).items()]
    modelled = [f"{label}.{key}" for label, key, value in values if key in unset and value != unset[key]]
    if modelled:
        warn(f"the scene decides what is blocked and scattered, so a trace does not use {', '.join(modelled)}")


def _parts_folder(out: Path, site: Site, tracing: Tracing) -> Path:
    folder = out.with_name(f"{out.name}.parts")
    scene = user_path(tracing.scene)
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
    return {"link": summed_link(station, surface, rays), "link_m": np.array(rays.strongest_m)}


def _rows(tracer: Tracer, site: Site, positions_m: np.ndarray) -> Arrays:
    """Return the rows from both arrays to positions (B, points, 3), and the lengths of their strongest paths."""
    traced: Arrays = {}
    for side, array in zip(("direct", "ris"), site.apertures, strict=True):
        rows = np.zeros((*positions_m.shape[:2], len(array.offsets_m)), complex)
        lengths_m = np.zeros(positions_m.shape[:2])
        found = tracer(array.centre_m, positions_m.reshape(-1, 3)) if rows.size else []
        for index, rays in zip(np.ndindex(lengths_m.shape), found, strict=False):
            rows[index] = summed_row(array, rays)
            lengths_m[index] = rays.strongest_m
        traced |= {side: rows, f"{side}_m": lengths_m}
    return traced


def _warn_of_dead_points(site: Site, link: np.ndarray, rows: Sequence[np.ndarray]) -> None:
    if link.size and not link.any():
        warn("no ray from the base station reaches the front of site.surface; it may be inside a wall")
    dead: np.ndarray = np.logical_not(rows[0].any(axis=-1) | (rows[1].any(axis=-1) & link.any()))
    labels = np.array([label for label, place in site.places().items() for _ in range(getattr(place, "count", 1))])
    for label in site.places():
        instances = np.flatnonzero(dead[:, labels == label].any(axis=1))
        if instances.size:
            warn(f"no ray reaches {label} in {instances.size} instances, first in {instances[0]}; it may be indoors")
