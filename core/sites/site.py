"""A site and its tables: where everything stands, and what follows from that. Lengths are in metres, and z is up."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from risdfrc.errors import InputError, unknown_name, warn
from risdfrc.physics import PHYSICS_NAMES, SIZE_LIMITS, Check, optional, parameter, real, several, whole
from risdfrc.sites.propagation import SPEED_OF_LIGHT, Aperture, link_between

BLOCKED_DB = 300.0
"""The loss that stands for no path at all."""
Vector = tuple[float, float, float]
_LOSS = real(0, BLOCKED_DB)
_RICIAN = optional(real(0, 1e12))
_SIDE = whole(1, SIZE_LIMITS["ris_elements"])
SET_BY_SITE = ("antennas", "ris_elements", "users", "reciprocal", "target_rcs", "clutter_rcs", "clutter_range_bins")
"""The parameters of a scenario that follow from its site."""
_WIDEST_CELL = 0.501  # In wavelengths: a half, with room for one that was computed with c = 3e8.
_CLOSEST_ANTENNAS = 0.45  # In wavelengths. A line array radiates up to 1/(2·spacing) times its input, here 0.5 dB more.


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


@dataclass(frozen=True, eq=False)
class Points:
    """The target, the clutter sources and the users, in that order, as arrays with a row for each."""

    centres_m: np.ndarray
    sizes_m: np.ndarray
    passed: np.ndarray
    """(2, points, 1): the share of the amplitude that is not blocked, from the base station and from the surface."""
    scattered: np.ndarray
    """(points, 1): the share of the power that is scattered."""


@dataclass(frozen=True, kw_only=True)
class Site:
    """The ``[site]`` table of a scenario. ``checked_site`` makes one."""

    carrier_hz: float = required(real(1e6, 1e13))
    bandwidth_hz: float = required(real(1e3, 1e12))
    """The sample rate. A range bin is c/(2·bandwidth) long."""
    base_station: Array = required(table(Array))
    surface: Surface | None = parameter(None, optional(table(Surface)))
    target: Target = required(table(Target))
    clutter: tuple[Clutter, ...] = parameter((), tables(Clutter))
    users: tuple[Users, ...] = required(tables(Users))

    @property
    def wavelength_m(self) -> float:
        """λ."""
        return SPEED_OF_LIGHT / self.carrier_hz

    @cached_property
    def echoes(self) -> int:
        """1 + Q."""
        return 1 + sum(place.count for place in self.clutter)

    def places(self) -> dict[str, Place]:
        """Return the target's, the clutter's and the users' places, by their names in messages."""
        clutter = {f"site.clutter[{index}]": place for index, place in enumerate(self.clutter)}
        users = {f"site.users[{index}]": place for index, place in enumerate(self.users)}
        return {"site.target": self.target, **clutter, **users}

    @cached_property
    def points(self) -> Points:
        """Every place, as often as its count."""
        each = [place for place in self.places().values() for _ in range(getattr(place, "count", 1))]
        return Points(
            np.array([place.position_m for place in each]),
            np.array([place.size_m for place in each]),
            10 ** (np.array([[place.bs_loss_db, place.ris_loss_db] for place in each]).T[..., None] / -20),
            np.array([[scattered_share(place.rician_factor)] for place in each]),
        )

    @cached_property
    def apertures(self) -> tuple[Aperture, Aperture]:
        """The base station and the surface. A missing surface has no elements."""
        station = aperture(self.base_station, self.wavelength_m)
        if self.surface is None:
            return station, Aperture(station.centre_m, station.normal, np.zeros((0, 3)), self.wavelength_m, None)
        return station, aperture(self.surface, self.wavelength_m)

    @cached_property
    def link(self) -> np.ndarray:
        """G without scattering, (N, M)."""
        loss_db = self.surface.bs_loss_db if self.surface else 0
        return link_between(*self.apertures) * 10 ** (-loss_db / 20)

    def parameters(self) -> dict[str, Any]:
        """Return the scenario's parameters that follow from the site alone."""
        # With links that follow Friis, the radar equation gives an echo the factor 4πσ/λ².
        per_m2 = 4 * np.pi / self.wavelength_m**2
        return {
            "antennas": self.base_station.elements,
            "ris_elements": self.surface.elements if self.surface else 0,
            "users": sum(place.count for place in self.users),
            "reciprocal": True,
            "target_rcs": per_m2 * self.target.rcs_m2,
            "clutter_rcs": tuple(per_m2 * place.rcs_m2 for place in self.clutter for _ in range(place.count)),
        }


def aperture(array: Array, wavelength_m: float) -> Aperture:
    """Return an array's geometry at a wavelength."""
    cell_gain = 4 * np.pi * array.spacing_wavelengths**2 if isinstance(array, Surface) else None
    return Aperture(np.array(array.position_m), array.normal, array.offsets_m(wavelength_m), wavelength_m, cell_gain)


def scattered_share(rician_factor: float | None) -> float:
    """Return 1/(1 + κ), the share of a link's power that is scattered."""
    return 0.0 if rician_factor is None else 1 / (1 + rician_factor)


def checked_site(name: str, value: Any) -> Site:
    """Return the site that a table describes, or raise an error that names what cannot stand where it does."""
    site = table(Site)(name, value)
    sizes = site.parameters()
    whole(1, SIZE_LIMITS["antennas"])("site.base_station's rows × columns", sizes["antennas"])
    whole(0, SIZE_LIMITS["ris_elements"])("site.surface's rows × columns", sizes["ris_elements"])
    whole(1, SIZE_LIMITS["users"])("the count of site.users", sizes["users"])
    whole(0, SIZE_LIMITS["clutter sources"])("the count of site.clutter", site.echoes - 1)
    if site.bandwidth_hz > site.carrier_hz:
        raise InputError("site.bandwidth_hz is above site.carrier_hz; give both in hertz, as in 3.5e9")
    station, surface = site.apertures
    for label, place in site.places().items():
        _check_apart(label, np.array(place.position_m), np.array(place.size_m), station, "base station")
    if site.surface is not None:
        for antenna_m in station.elements_m:
            _check_apart("site.base_station", antenna_m, np.zeros(3), surface, "surface")
        _check_in_front("site.base_station", station.centre_m, np.zeros(3), surface, "")
        for label, place in site.places().items():
            centre_m, size_m = np.array(place.position_m), np.array(place.size_m)
            _check_apart(label, centre_m, size_m, surface, "surface")
            if place.ris_loss_db < BLOCKED_DB:
                cure = f", or set its ris_loss_db = {BLOCKED_DB:g} if the surface is not meant to reach it"
                _check_in_front(label, centre_m, size_m, surface, cure)
    _warn_of_spacings(site)
    return site


def _warn_of_spacings(site: Site) -> None:
    """Warn where the model, which has no coupling between elements, does not conserve power."""
    if site.surface is not None and site.surface.spacing_wavelengths > _WIDEST_CELL:
        warn(
            f"site.surface.spacing_wavelengths is {site.surface.spacing_wavelengths:g}. Cells wider than half a "
            "wavelength have grating lobes, each of which gets the full gain here, so the surface can send out more "
            "power than falls on it and scores are too high; cover the same area with more cells of at most 0.5"
        )
    if site.base_station.elements > 1 and site.base_station.spacing_wavelengths < _CLOSEST_ANTENNAS:
        warn(
            f"site.base_station.spacing_wavelengths is {site.base_station.spacing_wavelengths:g}. Antennas this "
            "close are coupled, which is not modelled, so the array can radiate more than power_dbw and scores are "
            "too high; space them by 0.5"
        )


def _at(label: str, centre_m: np.ndarray) -> str:
    return f"{label} at [{', '.join(f'{each:g}' for each in centre_m)}]"


def _check_apart(label: str, centre_m: np.ndarray, size_m: np.ndarray, array: Aperture, what: str) -> None:
    """Within a wavelength of an element, the field no longer falls as 1/d."""
    gaps_m = np.maximum(np.abs(array.elements_m - centre_m) - size_m / 2, 0)
    if np.linalg.norm(gaps_m, axis=1).min() < array.wavelength_m:
        raise InputError(
            f"{_at(label, centre_m)} {'reaches' if size_m.any() else 'is'} on top of the {what}; "
            f"keep it at least a wavelength, {array.wavelength_m:.3g} m, away"
        )


def _check_in_front(label: str, centre_m: np.ndarray, size_m: np.ndarray, surface: Aperture, cure: str) -> None:
    if (centre_m - surface.centre_m) @ surface.normal - size_m @ np.abs(surface.normal) / 2 <= 1e-9:
        raise InputError(
            f"{_at(label, centre_m)} {'reaches' if size_m.any() else 'is'} behind the surface or in its plane; "
            f"move it, change site.surface.facing (a direction, not a point){cure}"
        )
