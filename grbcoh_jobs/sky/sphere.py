"""Points on the unit sphere, as vectors, so that the poles and RA 0 are nothing special."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def to_vectors(ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def directions_of(records: np.ndarray | np.void) -> np.ndarray:
    return to_vectors(records["ra_deg"], records["dec_deg"])


def to_ra_dec_deg(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In radians, and accurate for small angles."""
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), np.sum(first * second, axis=-1))


def east_and_north(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ra = np.arctan2(vectors[..., 1], vectors[..., 0])
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    return east, np.cross(vectors, east)


def displaced(centres: np.ndarray, distance_rad: ArrayLike, bearing_rad: ArrayLike) -> np.ndarray:
    """The points at a distance and bearing from ``centres``; all three broadcast."""
    east, north = east_and_north(centres)
    distance, bearing = np.asarray(distance_rad)[..., None], np.asarray(bearing_rad)[..., None]
    return np.cos(distance) * centres + np.sin(distance) * (np.cos(bearing) * north + np.sin(bearing) * east)


def rings(spacing_rad: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and bearings of a centre and ``count`` rings around it, with neighbours ``spacing_rad`` apart."""
    distances, bearings = [np.zeros(1)], [np.zeros(1)]
    for ring in range(1, count + 1):
        distance = min(ring * spacing_rad, np.pi)
        points = max(1, int(np.ceil(2 * np.pi * np.sin(distance) / spacing_rad)))
        distances.append(np.full(points, distance))
        bearings.append(2 * np.pi * (np.arange(points) + ring % 2 / 2) / points)
    return np.concatenate(distances), np.concatenate(bearings)
