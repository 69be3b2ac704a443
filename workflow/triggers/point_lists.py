"""Text files of directions: lists of points, and the corners of IPN boxes."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from grbcoh.tables import numeric_rows
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.sky import sphere

BOX_CORNERS = range(3, 9)
WIDEST_BOX_RAD = np.radians(60)


def read_points(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Directions from rows of RA and Dec in degrees, and the weights in a third column if there is one."""
    rows, heading = numeric_rows(path, "223.04 -28.54")
    if not rows:
        raise BadInput(f"{path} holds no points; give rows of RA and Dec in degrees, or a HEALPix FITS file")
    if len(rows[0].cells) < 2:
        raise rows[0].fault("a point needs RA and Dec in degrees, like 223.04 -28.54")
    table = np.array([row.numbers for row in rows])
    named = [[n for n, name in enumerate(heading) if name.startswith(start)] for start in (("ra", "right"), "dec")]
    if len(heading) == table.shape[1] and all(named):
        weight = [n for n, name in enumerate(heading) if name.startswith(("w", "p"))]
        table = table[:, [named[0][0], named[1][0], *weight[:1]]]
    in_range = (np.abs(table[:, 0] - 180) <= 180) & (np.abs(table[:, 1]) <= 90) & np.all(table[:, 2:3] >= 0, axis=1)
    if not in_range.all():
        raise rows[np.argmin(in_range)].fault("out of range; give RA 0 to 360, Dec -90 to 90, then any weight")
    weights = table[:, 2] / table[:, 2].max() if table.shape[1] > 2 and table[:, 2].any() else None
    return sphere.to_vectors(table[:, 0], table[:, 1]), None if weights is None else weights / weights.sum()


def middle(points: np.ndarray) -> np.ndarray:
    """The mean direction; the first point, for a list that has none."""
    total = points.sum(axis=0)
    return total / np.linalg.norm(total) if np.linalg.norm(total) > 1e-9 else points[0]


def is_box(points: np.ndarray, weights: np.ndarray | None) -> bool:
    compact = sphere.angle_between(points, middle(points)).max() < WIDEST_BOX_RAD
    return bool(weights is None and len(points) in BOX_CORNERS and compact)


def fill_box(
    corners: np.ndarray, pixel_rad: float, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For the convex polygon of some corners, in any order: points that cover it, and ``count`` drawn evenly."""
    centre = middle(corners)
    east, north = sphere.east_and_north(centre)
    # In the tangent plane the edges are straight, and the polygon is a fan of triangles.
    flat = corners[np.argsort(np.arctan2(corners @ east, corners @ north))]
    flat = flat / (flat @ centre)[:, None] - centre
    sides = np.stack([flat, np.roll(flat, 1, axis=0)], axis=1)

    def directions(fractions: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        points = centre + np.einsum("...s,...sx->...x", fractions, triangles)
        return points / np.linalg.norm(points, axis=-1, keepdims=True)

    steps = int(2 * np.linalg.norm(flat, axis=1).max() / pixel_rad) + 1
    mesh = np.array([(i, j) for i in range(steps + 1) for j in range(steps + 1 - i)]) / steps
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) + 1e-30
    drawn = directions(
        rng.dirichlet([1, 1, 1], 4 * count)[:, :2], sides[rng.choice(len(sides), 4 * count, p=areas / areas.sum())]
    )
    solid_angle = (drawn @ centre) ** 3
    drawn = rng.choice(drawn, count, replace=False, p=solid_angle / solid_angle.sum())
    return directions(mesh[:, None], sides).reshape(-1, 3), drawn
