"""The tables of a site file: arrays, and the places of users, target and clutter. Lengths are in metres, z is up."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from risdfrc.errors import InputError, unknown_name
from risdfrc.physics import PHYSICS_NAMES, SIZE_LIMITS, Check, optional, parameter, real, several, whole

BLOCKED_DB = 300.0
"""The loss that stands for no path at all."""
Vector = tuple[float, float, float]
_LOSS = real(0, BLOCKED_DB)
_RICIAN = optional(real(0, 1e12))
_SIDE = whole(1, SIZE_LIMITS["ris_elements"])


def required(check: Check) -> Any:
    """Return a dataclass field that has no default."""

    def check_given(name: str, value: Any) -> Any:
        if value is None:
            raise InputError(f"{name} is missing")
        return check(name, value)

    return parameter(None, check_given)


def _vector(name: str, value: Any, low: float = -1e6) -> Vector:
    values = several(real(low, 1e6))(name, value)
    if len(values) != 3:
        raise InputError(f"{name} must be three numbers, [x, y, z], not {len(values)}")
    return values


def _direction(name: str, value: Any) -> Vector:
    if np.linalg.norm(vector := _vector(name, value)) < 1e-9:
        raise InputError(f"{name} is zero; give the direction in which the array looks, such as [1, 0, 0]")
    return vector


def table(kind: Any) -> Check:
    """Return a check that makes the dataclass ``kind`` from a table, with every value checked."""

    def build(name: str, value: Any) -> Any:
        checks = {entry.name: entry.metadata["check"] for entry in fields(kind)}
        if isinstance(value, kind):
            value = {key: getattr(value, key) for key in checks}
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be one table, written [{name}], not {value!r:.40}")
        given = {str(key).strip().lower().replace("-", "_"): each for key, each in value.items()}
        if len(given) < len(value):
            raise InputError(f"{name} sets a key twice, in different spellings")
        for key in given:
            if key not in checks:
                if key in (*PHYSICS_NAMES, "samples", "csi_error_db"):
                    raise InputError(f"{key} is no key of {name}; move it above the first table of the file")
                raise unknown_name(f"key of {name}", key, checks)
        values = {key: given.get(key, getattr(kind, key)) for key in checks}
        plain = {
            key: each.tolist() if isinstance(each, np.generic | np.ndarray) else each for key, each in values.items()
        }
        return kind(**{key: check(f"{name}.{key}", plain[key]) for key, check in checks.items()})

    return build


def tables(kind: Any) -> Check:
    """Return a check for one table or a list of them."""

    def build(name: str, value: Any) -> tuple:
        entries = value if isinstance(value, list | tuple) else [value]
        return tuple(table(kind)(f"{name}[{index}]", entry) for index, entry in enumerate(entries))

    return build


@dataclass(frozen=True, kw_only=True)
class Array:
    """A planar array of isotropic antennas, numbered row by row from the top left, as seen from the front."""

    position_m: Vector = required(_vector)
    """The centre."""
    facing: Vector = required(_direction)
    """The direction of the normal. Rows are horizontal."""
    rows: int = parameter(1, _SIDE)
    columns: int = required(_SIDE)
    spacing_wavelengths: float = parameter(0.5, real(0.01, 100))

    @property
    def elements(self) -> int:
        """How many elements there are."""
        return self.rows * self.columns

    @property
    def normal(self) -> np.ndarray:
        """``facing``, of length one."""
        return np.array(self.facing) / np.linalg.norm(self.facing)

    def offsets_m(self, wavelength_m: float) -> np.ndarray:
        """Return each element's position relative to the centre, (elements, 3)."""
        across = np.cross([0, 0, 1], self.normal)
        across = across / np.linalg.norm(across) if np.linalg.norm(across) > 1e-9 else np.array([0.0, 1, 0])
        row, column = np.divmod(np.arange(self.elements), self.columns)
        steps = np.outer(column - (self.columns - 1) / 2, across)
        steps += np.outer((self.rows - 1) / 2 - row, np.cross(self.normal, across))
        return self.spacing_wavelengths * wavelength_m * steps


@dataclass(frozen=True, kw_only=True)
class Surface(Array):
    """An array of square cells that touch, with its link to the base station."""

    bs_loss_db: float = parameter(0.0, _LOSS)
    """What blocks the link from the base station takes this much."""
    rician_factor: float | None = parameter(None, _RICIAN)
    """The power of that link's line of sight over that of its scattering. None is no scattering."""


@dataclass(frozen=True, kw_only=True)
class Place:
    """A point, or a box in which each instance draws one uniformly."""

    position_m: Vector = required(_vector)
    """The centre."""
    size_m: Vector = parameter((0.0, 0.0, 0.0), partial(_vector, low=0))
    """The box's sides along x, y and z."""
    bs_loss_db: float = parameter(0.0, _LOSS)
    """What blocks the link from the base station takes this much, each way."""
    ris_loss_db: float = parameter(0.0, _LOSS)
    """The same for the link from the surface."""
    rician_factor: float | None = parameter(None, _RICIAN)
    """The power of each link's line of sight over that of its scattering. None is no scattering."""


@dataclass(frozen=True, kw_only=True)
class Users(Place):
    """Where some users are."""

    count: int = parameter(1, whole(1, SIZE_LIMITS["users"]))


@dataclass(frozen=True, kw_only=True)
class Target(Place):
    """Where the target is."""

    rcs_m2: float = parameter(1.0, real(1e-9, 1e6))
    """The radar cross section."""


@dataclass(frozen=True, kw_only=True)
class Clutter(Target):
    """Where some clutter sources are."""

    count: int = parameter(1, whole(1, SIZE_LIMITS["clutter sources"]))
