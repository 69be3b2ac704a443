"""Text files of directions: lists of points, and the corners of IPN boxes."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from grbcoh.text import plain_minus, read_text
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.sky import sphere

BOX_CORNERS = range(3, 9)
WIDEST_BOX_RAD = np.radians(60)


def _numbers(line: str) -> list[float] | None:
    # Commas separate columns unless something else does: 12,5 -3,1 has decimal commas, and is refused.
    line = re.sub(r"\s*,\s+|\s+,", ",", line)
    fields = line.split(";") if ";" in line else line.split() if len(line.split()) > 1 else line.split(",")
    try:
        return [float(field.strip().strip('"')) for field in fields if field.strip()]
    except ValueError:
        return None


def read_points(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Directions from rows of RA and Dec in degrees, and the weights in a third column if there is one."""
    rows: list[list[float]] = []
    for number, line in enumerate(plain_minus(read_text(path)).split("\n"), start=1):
        line = line.partition("#")[0].strip()
        values = _numbers(line)
        is_heading = values is None and not rows and re.match(r'["\s]*[^\W\d]', line)
        if values == [] or is_heading:
            continue
        if values is None or len(values) < 2 or (rows and len(values) != len(rows[0])):
            raise BadInput(f"line {number} of {path} is {line[:60]!r}; give RA and Dec in degrees, like 223.04 -28.54")
        if not (0 <= values[0] <= 360 and -90 <= values[1] <= 90 and all(0 <= w < np.inf for w in values[2:3])):
            raise BadInput(f"line {number} of {path} is out of range; give RA 0 to 360, Dec -90 to 90, then any weight")
        rows.append(values)
    if not rows:
        raise BadInput(f"{path} holds no points; give rows of RA and Dec in degrees, or a HEALPix FITS file")
    table = np.array(rows)
    weights = table[:, 2] / table[:, 2].sum() if table.shape[1] > 2 and table[:, 2].any() else None
    return sphere.to_vectors(table[:, 0], table[:, 1]), weights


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
