"""A site's random channels, in batches with one generator for each instance."""

import numpy as np

from risdfrc.sites.propagation import SPEED_OF_LIGHT, rows_to
from risdfrc.sites.site import Site, scattered_share
from risdfrc.streams import Generators, fade, gaussian, uniform

Arrays = dict[str, np.ndarray]


def draw_positions(site: Site, generators: Generators) -> np.ndarray:
    """Return where the target, the clutter sources and the users are, (B, 1 + Q + K, 3)."""
    points = site.points
    return points.centres_m + points.sizes_m * (uniform(generators, *points.sizes_m.shape) - 0.5)


def range_bins(site: Site, link: np.ndarray, rows: list[np.ndarray], lengths_m: np.ndarray, samples: int) -> np.ndarray:
    """Return each clutter source's distance from the target in range bins, (B, Q).

    ``rows`` and ``lengths_m``, (2, B, points), are those of the direct way and of the way by the surface. A source's
    range is the length of its stronger way, with the surface aimed at it. From L bins on, echoes do not overlap.
    """
    direct, reflected = (np.abs(each[:, : site.echoes]) for each in rows)
    by_surface = reflected @ np.abs(link).mean(axis=1) > direct.mean(axis=-1)
    range_m = np.where(by_surface, lengths_m[1, :, : site.echoes], lengths_m[0, :, : site.echoes])
    bins = np.abs(range_m[:, 1:] - range_m[:, :1]) * (2 * site.bandwidth_hz / SPEED_OF_LIGHT)
    return np.minimum(np.rint(bins), samples).astype(np.int64)


def named_rows(site: Site, rows: list[np.ndarray]) -> Arrays:
    """Return the rows to all points, from the base station and from the surface, by their names in ``Instance``."""
    parts: dict[str, int | slice] = {"target": 0, "clutter": slice(1, site.echoes), "user": slice(site.echoes, None)}
    sides = zip(("direct", "ris"), rows, strict=True)
    return {f"{name}_{side}": each[:, part] for side, each in sides for name, part in parts.items()}


def _with_scatter(line_of_sight: np.ndarray, share: np.ndarray | float, scatter: np.ndarray) -> np.ndarray:
    return (1 - share) ** 0.5 * line_of_sight + share**0.5 * np.abs(line_of_sight) * scatter


def channels_at(
    site: Site,
    positions_m: np.ndarray,
    samples: int,
    scatter: np.ndarray | None = None,
    link_scatter: np.ndarray | None = None,
) -> Arrays:
    """Return the channels and range bins for a batch of positions.

    ``scatter``, (B, points, M + N), and ``link_scatter``, (B or 1, N, M), have unit power.
    """
    station, surface = site.apertures
    rows = [
        passed * rows_to(array, positions_m) for array, passed in zip(site.apertures, site.points.passed, strict=True)
    ]
    lengths_m = np.linalg.norm([positions_m - station.centre_m, positions_m - surface.centre_m], axis=-1)
    lengths_m[1] += np.linalg.norm(surface.centre_m - station.centre_m)
    bins = range_bins(site, site.link, rows, lengths_m, samples)
    if scatter is not None:
        parts = np.split(scatter, [site.base_station.elements], axis=-1)
        rows = [_with_scatter(each, site.points.scattered, part) for each, part in zip(rows, parts, strict=True)]
    link = site.link
    if link_scatter is not None and site.surface is not None:
        link = _with_scatter(link, scattered_share(site.surface.rician_factor), link_scatter)
    link = np.broadcast_to(link, (len(positions_m), *site.link.shape))
    return {"bs_to_ris": link, "clutter_range_bins": bins, **named_rows(site, rows)}


def _draw_scatter(site: Site, generators: Generators) -> np.ndarray | None:
    if not site.points.scattered.any():
        return None
    return gaussian(generators, len(site.points.scattered), sum(site.link.shape))


def _draw_link_scatter(site: Site, generators: Generators) -> np.ndarray | None:
    if site.surface is None or site.surface.rician_factor is None:
        return None
    return gaussian(generators, *site.link.shape)


def draw_channels(site: Site, generators: Generators, samples: int) -> Arrays:
    """Draw one instance's channels from each generator. The positions are drawn first."""
    positions_m = draw_positions(site, generators)
    return channels_at(
        site, positions_m, samples, _draw_scatter(site, generators), _draw_link_scatter(site, generators)
    )


def draw_moving_channels(site: Site, generators: Generators, samples: int, speed_deg: float, kept: float) -> Arrays:
    """Draw a pulse for each entry of ``generators``: the target circles the surface, and the scattering fades."""
    positions_m = draw_positions(site, generators[:1]).repeat(len(generators), axis=0)
    turns = np.exp(1j * np.radians(speed_deg) * generators[0].uniform(-1, 1) * np.arange(len(generators)))
    pivot = complex(*site.apertures[1].centre_m[:2])
    track = pivot + (complex(*positions_m[0, 0, :2]) - pivot) * turns
    positions_m[:, 0, 0], positions_m[:, 0, 1] = track.real, track.imag
    scatter = _draw_scatter(site, generators)
    if scatter is not None:
        fade(scatter, kept)
    return channels_at(site, positions_m, samples, scatter, _draw_link_scatter(site, generators[:1]))


def draw_estimates(channels: Arrays, generators: Generators, error_db: float) -> Arrays:
    """Draw what the base station believes the users' rows to be. The error is relative to each row's mean power."""
    estimates = {}
    for name in ("user_direct", "user_ris"):
        rows = channels[name]
        amplitude = np.linalg.norm(rows, axis=-1, keepdims=True) / max(rows.shape[-1], 1) ** 0.5
        estimates[f"{name}_estimate"] = rows + 10 ** (error_db / 20) * amplitude * gaussian(generators, *rows.shape[1:])
    return estimates
