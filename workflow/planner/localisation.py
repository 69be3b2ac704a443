"""From a burst's error circle, map, box or list of points to a search grid and places for injections."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from grbcoh.reading import limits
from grbcoh.reading.text import read_start
from grbcoh.triggers.sky_files import point_lists, pycbc_sky
from grbcoh_jobs.errors import BadInput, cannot_read
from grbcoh_jobs.settings import Ifo, Settings, SkySettings
from grbcoh_jobs.sky import grid, sphere
from grbcoh_jobs.sky.grid import FisherMixture, SkyGrid
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.store.analysis import Trigger

if TYPE_CHECKING:
    from grbcoh.triggers.sky_files.healpix_maps import PixelMap

    Region: TypeAlias = "PixelMap | PointList | FisherMixture | EarlierPatch"

UNREACHED_SHARE = 0.05
# An IPN annulus of 45 degrees leaves a chord of this length by half a degree.
STRAIGHT_BOX_DEG = 15
SEARCHED_SIGMAS = 3
SAMPLES = 10_000


@dataclass(frozen=True)
class SkyPatch:
    grid: SkyGrid
    samples: np.ndarray
    description: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class PointList:
    """``samples`` are places for injections, if the source has more of them than its points."""

    points: np.ndarray
    weights: np.ndarray | None
    samples: np.ndarray | None = None
    times_gps: tuple[float, float] | None = None
    subject: str = ""

    @property
    def peak(self) -> np.ndarray:
        return point_lists.middle(self.points) if self.weights is None else self.points[np.argmax(self.weights)]


@dataclass(frozen=True)
class EarlierPatch:
    """That of a run which is planned again, with what it was made for."""

    patch: SkyPatch
    ifos: tuple[Ifo, ...]
    settings: Settings

    def suits(self, network: Network, settings: Settings) -> bool:
        same_search = settings.search.polarization == self.settings.search.polarization
        return same_search and settings.sky == self.settings.sky and tuple(network.ifos) == self.ifos


def _read_sky_grid(path: Path) -> PointList:
    stored = pycbc_sky.read_sky_grid(path)
    position, error, samples = stored.distribution.position_deg, stored.distribution.error, None
    if position and error:
        sigma_rad = np.radians(error.sigma_deg(0))
        samples = grid.draw_from_disc(sphere.to_vectors(*position), sigma_rad, SAMPLES, np.random.default_rng(0))
    even = np.full(len(stored.points), 1 / len(stored.points))  # with weights, a few points are no box's corners
    return PointList(stored.points, even, samples, None if stored.gps is None else (stored.gps, stored.gps))


def read_localisation(path: Path) -> PixelMap | PointList:
    with cannot_read(f"the sky map {path}", "check the file"):
        mark = read_start(path, 6)
    if mark.startswith(b"\x89HDF"):
        return _read_sky_grid(path)
    if mark != b"SIMPLE":
        return PointList(*point_lists.read_points(path))
    from grbcoh.triggers.sky_files.healpix_files import is_list_of_points
    from grbcoh.triggers.sky_files.healpix_maps import read_healpix_map

    return PointList(*point_lists.read_points(path)) if is_list_of_points(path) else read_healpix_map(path)


def _unreached(points: np.ndarray, samples: np.ndarray, network: Network, tolerance_s: float) -> float:
    """The share of directions whose nearest point is further off in time than the tolerance."""
    from scipy.spatial import KDTree

    offsets_s = network.delays_s(samples) - network.delays_s(points[KDTree(points).query(samples)[1]])
    return float(np.mean(np.ptp(offsets_s, axis=1) / 2 > tolerance_s))


def _tile_points(listed: PointList, network: Network, sky: SkySettings, rng: np.random.Generator) -> SkyPatch:
    from scipy.spatial import KDTree

    points, tolerance_s = listed.points, sky.timing_tolerance_s
    if point_lists.is_box(points, listed.weights) and listed.samples is None:
        pixel_rad = grid.largest_pixel_rad(network, tolerance_s)
        inside, samples = point_lists.fill_box(points, pixel_rad, SAMPLES, rng)
        length_deg = np.degrees(sphere.angle_between(points[:, None], points).max())
        bent = f"the box is {length_deg:.0f} deg long, and its sides are taken as straight; give a map if it is an arc"
        box = f"all of a box of {len(point_lists.outline(points))} corners"
        warnings = (bent,) * int(length_deg > STRAIGHT_BOX_DEG)
        return SkyPatch(grid.tile_region(network, inside, 0, tolerance_s), samples, box, warnings)
    samples = (
        rng.choice(points, SAMPLES, p=listed.weights) if listed.samples is None else rng.choice(listed.samples, SAMPLES)
    )
    points = points[np.argsort(sphere.angle_between(points, listed.peak), kind="stable")]
    spacing_rad = grid.spacing_rad(network, points[0], np.pi, tolerance_s)
    if np.median(KDTree(points).query(points, 2)[0][:, 1]) <= spacing_rad / 2:
        return SkyPatch(
            grid.tile_region(network, points, 0, tolerance_s), samples, f"all of {len(points)} listed points"
        )
    # Someone's search grid already, which may have been made for other detectors.
    unreached = _unreached(points, samples, network, tolerance_s)
    coarse = (
        f"the listed points leave {unreached:.0%} of the localisation beyond sky.timing_tolerance_s for these "
        "detectors; give the position and its error, or a map, for a grid that fits them"
    )
    as_listed = SkyGrid(points, spacing_rad if len(points) > 1 else 0)
    return SkyPatch(as_listed, samples, "the listed points, as they are", (coarse,) * int(unreached > UNREACHED_SHARE))


def _tile_mixture(
    trigger: Trigger, error: FisherMixture, network: Network, sky: SkySettings, rng: np.random.Generator
) -> SkyPatch:
    """Weak bursts stray further than the model has it, so the disc also holds that share of a plain error as wide."""
    centre = sphere.to_vectors(trigger.ra_deg, trigger.dec_deg)
    plain = FisherMixture((np.radians(trigger.error_deg),), (1.0,))
    radius_rad = max(error.radius_rad(sky.coverage), plain.radius_rad(sky.coverage))
    return SkyPatch(
        grid.tile_disc(network, centre, radius_rad, sky.timing_tolerance_s),
        error.draw(centre, SAMPLES, rng),
        f"{np.degrees(radius_rad):.3g} deg around the position "
        f"({sky.coverage * 100:.4g}% or more of GBM's core and tail)",
    )


def _tile(trigger: Trigger, region: Region | None, network: Network, sky: SkySettings) -> SkyPatch:
    rng, tolerance_s = np.random.default_rng(0), sky.timing_tolerance_s
    if isinstance(region, FisherMixture):
        return _tile_mixture(trigger, region, network, sky, rng)
    if region is None:
        centre, sigma_rad = sphere.to_vectors(trigger.ra_deg, trigger.dec_deg), np.radians(trigger.error_deg)
        disc = grid.tile_disc(network, centre, SEARCHED_SIGMAS * sigma_rad, tolerance_s)
        radius = f"{min(SEARCHED_SIGMAS * trigger.error_deg, 180):.3g} deg around the position (3 sigma)"
        return SkyPatch(
            disc, grid.draw_from_disc(centre, sigma_rad, SAMPLES, rng), radius if sigma_rad else "the position"
        )
    if isinstance(region, EarlierPatch):
        samples = region.patch.samples
        places = samples[np.argsort(sphere.angle_between(samples, region.patch.grid.points[0]), kind="stable")]
        return SkyPatch(
            grid.tile_region(network, places, 0, tolerance_s), samples, "all the earlier run's draws of the position"
        )
    if isinstance(region, PointList):
        return _tile_points(region, network, sky, rng)
    pixels, pixel_rad = region.credible_region(sky.coverage, grid.largest_pixel_rad(network, tolerance_s))
    tiled = grid.tile_region(network, pixels, pixel_rad, tolerance_s)
    merged = f", whose least probable {region.merged_share:.0%} is taken in cells of 14 arcmin"
    description = f"{sky.coverage * 100:.4g}% of the map's probability{merged * (region.merged_share > 0.005)}"
    return SkyPatch(tiled, region.draw(SAMPLES, rng), description)


def sky_patch(trigger: Trigger, region: Region | None, network: Network, settings: Settings) -> SkyPatch:
    if isinstance(region, EarlierPatch) and region.suits(network, settings):
        return region.patch
    patch, sky = _tile(trigger, region, network, settings.sky), settings.sky
    limits.require_within(len(patch.grid.points), limits.SKY_POINTS, "sky points", "raise sky.timing_tolerance_s")
    centre = SkyGrid(patch.grid.points[:1])
    if len(network.ifos) == 1:
        return replace(patch, grid=centre, description=f"{patch.description}, which one detector cannot resolve")
    if sky.centre_only:
        return replace(patch, grid=centre, description=f"ONLY THE CENTRE of {patch.description}")
    if sky.unique_delays and network.sites != 2:
        raise BadInput("sky.unique_delays needs detectors at exactly two sites; leave it unset")
    # Antenna patterns drop out of the statistic only when two detectors fit both polarisations freely.
    delays_suffice = settings.search.polarization == "unrestricted" and len(network.ifos) == network.sites == 2
    if len(patch.grid.points) > 1 and (delays_suffice if sky.unique_delays is None else sky.unique_delays):
        reduced = grid.unique_delays(network, patch.grid, sky.timing_tolerance_s)
        return replace(patch, grid=reduced, description=f"{patch.description}, one point for each time delay")
    return patch
