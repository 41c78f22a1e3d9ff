"""The paths that Sionna RT finds in a scene. Nothing else in the package touches Sionna."""

import json
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from risdfrc.errors import InputError, unknown_name, warn
from risdfrc.files.storage import user_path
from risdfrc.sites.paths import unit_vectors
from risdfrc.sites.propagation import SPEED_OF_LIGHT

FREE_SPACE = "free-space"
OLDEST_LLVM = 17
"""Older ones lack an instruction that Sionna's kernels use, and abort the process when they meet it."""
# Sionna drops candidate paths without a word in two ways: when its buffer is full, and when two of them share a slot
# of the hash table with which it removes duplicates. All points of one call share both. The second loses a share of
# about candidates/slots: 4% for 64 points of the street with Sionna's own 10⁶ slots.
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


@dataclass(frozen=True, eq=False)
class Rays:
    """The paths between two isotropic, vertically polarised antennas, with a row for each path."""

    gains: np.ndarray
    departures: np.ndarray
    arrivals: np.ndarray
    lengths_m: np.ndarray

    @property
    def strongest_m(self) -> float:
        """The length of the strongest path, or 0 if there is none."""
        return float(self.lengths_m[np.abs(self.gains).argmax()]) if len(self.gains) else 0.0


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


class _CountingSolver:
    """Sionna's path solver with a larger hash table. It offers neither that nor a count, so this reaches inside it."""

    def __init__(self, rt: Any) -> None:
        self.candidates = 0
        """How many candidate paths the last call kept."""
        self._solver = rt.PathSolver(deterministic=True)
        try:
            self._generator = self._solver._candidate_generator
            self._generator_class = rt.path_solvers.SBCandidateGenerator
            self._own_slots = self._generator_class.MIN_SPEC_COUNT_SIZE
        except AttributeError:
            raise InputError("cannot tell whether this Sionna RT drops paths; install sionna-rt 2.2") from None
        self._solver._candidate_generator = self._generate

    def _generate(self, **arguments: Any) -> Any:
        self._generator_class.MIN_SPEC_COUNT_SIZE = _HASH_SLOTS  # Sionna reads it from the class.
        try:
            buffer = self._generator(**arguments)
        finally:
            self._generator_class.MIN_SPEC_COUNT_SIZE = self._own_slots
        buffer.schedule()
        self.candidates = int(buffer.paths_counter[0])
        return buffer

    def __call__(self, scene: Any, **options: Any) -> Any:
        return self._solver(scene, **options)


class Tracer:
    """A loaded scene. It follows reflections and one diffraction, and nothing through walls."""

    def __init__(self, scene: str, carrier_hz: float, bounces: int, rays: int) -> None:
        check_installed()
        from sionna import rt

        self._rt, self._carrier_hz = rt, carrier_hz
        self._options = {"max_depth": bounces, "samples_per_src": rays, "diffraction": bounces > 0, "refraction": False}
        file = _scene_file(rt, scene)
        try:
            self._scene = rt.load_scene(file)
            self._scene.frequency = carrier_hz
        except Exception as error:  # Mitsuba and Sionna raise several kinds, for the file and for its materials.
            raise InputError(f"{scene}: Sionna RT cannot use this scene at {carrier_hz:g} Hz ({error})") from None
        antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        self._scene.tx_array = self._scene.rx_array = antenna
        self._solver = _CountingSolver(rt)
        self._group = int(np.clip(_SEGMENTS_IN_A_CALL // (rays * max(bounces, 1)), 1, _POINTS_IN_A_CALL))

    def __call__(self, source_m: np.ndarray, points_m: np.ndarray) -> list[Rays]:
        """Return the paths from a source to each of some points."""
        return [
            rays
            for first in range(0, len(points_m), self._group)
            for rays in self._within_budget(source_m, points_m[first : first + self._group])
        ]

    def _within_budget(self, source_m: np.ndarray, points_m: np.ndarray) -> list[Rays]:
        """Trace a group of points, in halves if together they have so many candidates that Sionna drops some."""
        found, candidates = self._trace(source_m, points_m)
        if candidates <= _MOST_CANDIDATES:
            return found
        if len(points_m) > 1:
            return [rays for half in np.array_split(points_m, 2) for rays in self._within_budget(source_m, half)]
        if candidates >= _PATH_BUFFER:
            raise InputError(
                f"the point at {points_m[0].round(2).tolist()} fills Sionna RT's buffer of {_PATH_BUFFER} candidate "
                "paths, so it would drop the others; use fewer bounces or rays"
            )
        lost_percent = np.ceil(100 * candidates / _HASH_SLOTS)
        warn(
            f"a point has so many candidate paths that Sionna RT drops up to {lost_percent:g}% "
            "of them at random; fewer bounces or rays lose fewer"
        )
        return found

    def _trace(self, source_m: np.ndarray, points_m: np.ndarray) -> tuple[list[Rays], int]:
        """Return the paths of one call to Sionna, and the number of candidates among which it found them."""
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
        # Sionna's amplitudes leave out the carrier's phase, which decides how direct and reflected ways add.
        gains = (table(paths.a[0]) + 1j * table(paths.a[1])) * np.exp(-2j * np.pi * self._carrier_hz * delays_s)
        departures = unit_vectors(table(paths.phi_t), np.pi / 2 - table(paths.theta_t))
        arrivals = unit_vectors(table(paths.phi_r), np.pi / 2 - table(paths.theta_r))
        columns = (gains, departures, arrivals, SPEED_OF_LIGHT * delays_s)
        found = (delays_s > 0) & (gains != 0)
        rays = [Rays(*(column[row][valid] for column in columns)) for row, valid in enumerate(found)]
        return rays, self._solver.candidates


def _scene_file(rt: Any, scene: str) -> str | None:
    if user_path(scene).is_file():
        return str(user_path(scene))
    if scene.lower().endswith(".xml"):
        raise InputError(f"{scene}: no such file")
    files = {name: file for name, file in vars(rt.scene).items() if isinstance(file, str) and file.endswith(".xml")}
    known: dict[str, str | None] = {FREE_SPACE: None} | {name.replace("_", "-"): file for name, file in files.items()}
    if (name := scene.lower().replace("_", "-")) not in known:
        raise unknown_name("scene", scene, known)
    return known[name]
