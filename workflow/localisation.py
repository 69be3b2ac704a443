"""From a burst's error circle, map, box or list of points to a search grid and places for injections."""

from __future__ import annotations

import gzip
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from grbcoh import limits
from grbcoh.triggers import point_lists
from grbcoh_jobs.analysis import Trigger
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.settings import Settings, SkySettings
from grbcoh_jobs.sky import grid, sphere
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network

if TYPE_CHECKING:
    from grbcoh.triggers.healpix_maps import PixelMap

SEARCHED_SIGMAS = 3
SAMPLES = 10_000


@dataclass(frozen=True)
class SkyPatch:
    grid: SkyGrid
    samples: np.ndarray
    description: str


@dataclass(frozen=True)
class PointList:
    points: np.ndarray
    weights: np.ndarray | None

    @property
    def peak(self) -> np.ndarray:
        return point_lists.middle(self.points) if self.weights is None else self.points[np.argmax(self.weights)]


def read_localisation(path: Path) -> PixelMap | PointList:
    try:
        with path.open("rb") as file:
            is_map = (gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file).read(
                6
            ) == b"SIMPLE"
    except (OSError, EOFError, zlib.error) as error:
        raise BadInput(f"cannot read the sky map {path} ({error}); check the file") from error
    if not is_map:
        return PointList(*point_lists.read_points(path))
    from grbcoh.triggers.healpix_maps import read_healpix_map

    return read_healpix_map(path)


def _tile_points(listed: PointList, network: Network, sky: SkySettings, rng: np.random.Generator) -> SkyPatch:
    from scipy.spatial import KDTree

    points, tolerance_s = listed.points, sky.timing_tolerance_s
    if point_lists.is_box(points, listed.weights):
        pixel_rad = grid.largest_pixel_rad(network, tolerance_s)
        inside, samples = point_lists.fill_box(points, pixel_rad, SAMPLES, rng)
        return SkyPatch(
            grid.tile_region(network, inside, 0, tolerance_s), samples, f"all of a box of {len(points)} corners"
        )
    samples = rng.choice(points, SAMPLES, p=listed.weights)
    points = points[np.argsort(sphere.angle_between(points, listed.peak), kind="stable")]
    spacing_rad = grid.spacing_rad(network, points[0], np.pi, tolerance_s)
    if np.median(KDTree(points).query(points, 2)[0][:, 1]) > spacing_rad / 2:  # someone's search grid already
        return SkyPatch(
            SkyGrid(points, spacing_rad if len(points) > 1 else 0), samples, "the listed points, as they are"
        )
    return SkyPatch(grid.tile_region(network, points, 0, tolerance_s), samples, f"all of {len(points)} listed points")


def _tile(trigger: Trigger, region: PixelMap | PointList | None, network: Network, sky: SkySettings) -> SkyPatch:
    rng, tolerance_s = np.random.default_rng(0), sky.timing_tolerance_s
    if region is None:
        centre, sigma_rad = sphere.to_vectors(trigger.ra_deg, trigger.dec_deg), np.radians(trigger.error_deg)
        disc = grid.tile_disc(network, centre, SEARCHED_SIGMAS * sigma_rad, tolerance_s)
        radius = f"{min(SEARCHED_SIGMAS * trigger.error_deg, 180):.3g} deg around the position (3 sigma)"
        return SkyPatch(
            disc, grid.draw_from_disc(centre, sigma_rad, SAMPLES, rng), radius if sigma_rad else "the position"
        )
    if isinstance(region, PointList):
        return _tile_points(region, network, sky, rng)
    pixels, pixel_rad = region.credible_region(sky.coverage, grid.largest_pixel_rad(network, tolerance_s))
    tiled = grid.tile_region(network, pixels, pixel_rad, tolerance_s)
    return SkyPatch(tiled, region.draw(SAMPLES, rng), f"{sky.coverage * 100:.4g}% of the map's probability")


def sky_patch(trigger: Trigger, region: PixelMap | PointList | None, network: Network, settings: Settings) -> SkyPatch:
    patch, sky = _tile(trigger, region, network, settings.sky), settings.sky
    limits.require_within(len(patch.grid.points), limits.SKY_POINTS, "sky points", "raise sky.timing_tolerance_s")
    if len(network.ifos) == 1:
        return replace(
            patch,
            grid=SkyGrid(patch.grid.points[:1]),
            description=f"{patch.description}, which one detector cannot resolve",
        )
    if sky.centre_only:
        return replace(
            patch, grid=SkyGrid(patch.grid.points[:1]), description=f"ONLY THE CENTRE of {patch.description}"
        )
    if sky.unique_delays and network.sites != 2:
        raise BadInput("sky.unique_delays needs detectors at exactly two sites; leave it unset")
    # Antenna patterns drop out of the statistic only when two detectors fit both polarisations freely.
    delays_suffice = settings.search.polarization == "unrestricted" and len(network.ifos) == network.sites == 2
    if len(patch.grid.points) > 1 and (delays_suffice if sky.unique_delays is None else sky.unique_delays):
        reduced = grid.unique_delays(network, patch.grid, sky.timing_tolerance_s)
        return replace(patch, grid=reduced, description=f"{patch.description}, one point for each time delay")
    return patch
