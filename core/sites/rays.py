"""The paths that Sionna RT finds in a scene. Nothing else in the package touches Sionna."""

import json
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from risdfrc.errors import InputError, unknown_name
from risdfrc.files.storage import user_path
from risdfrc.sites.paths import unit_vectors
from risdfrc.sites.propagation import SPEED_OF_LIGHT

FREE_SPACE = "free-space"
OLDEST_LLVM = 17
"""Older ones lack an instruction that Sionna's kernels use, and abort the process when they meet it."""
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
        self._solver = rt.PathSolver(deterministic=True)

    def __call__(self, source_m: np.ndarray, points_m: np.ndarray) -> list[Rays]:
        """Return the paths from a source to each of some points."""
        scene = self._scene
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add(self._rt.Transmitter("risdfrc-source", position=source_m.tolist()))
        for index, point_m in enumerate(points_m):
            scene.add(self._rt.Receiver(f"risdfrc-point-{index}", position=point_m.tolist()))
        paths = self._solver(scene, seed=1, **self._options)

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
        return [Rays(*(column[row][valid] for column in columns)) for row, valid in enumerate(found)]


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
