"""A multi-order HEALPix map of samples of the sky."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy_healpix import healpix_to_lonlat, lonlat_to_healpix

from grbcoh_jobs.sky.sphere import to_ra_dec_deg
from grbcoh_jobs.source.sightlines import Localisation

POINTS, MOST_IN_A_PIXEL, DEEPEST_ORDER, SMOOTHING_NEIGHBOUR = 400_000, 200, 16, 24


def deepest_pixels(directions: np.ndarray) -> np.ndarray:
    return lonlat_to_healpix(*(to_ra_dec_deg(directions) * units.deg), 2**DEEPEST_ORDER, order="nested")


@dataclass(frozen=True)
class SkyMap:
    """Pixels that tile the sky, each with its order, NESTED index and probability."""

    orders: np.ndarray
    indices: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, directions: np.ndarray) -> SkyMap:
        smoothed = Localisation(directions, SMOOTHING_NEIGHBOUR).draw(POINTS, np.random.default_rng(0))
        deepest, pixels, parts = np.sort(deepest_pixels(smoothed)), np.arange(12), []
        for order in range(DEEPEST_ORDER + 1):
            firsts, ends = np.searchsorted(deepest, np.array([pixels, pixels + 1]) << 2 * (DEEPEST_ORDER - order))
            is_done = (ends - firsts <= MOST_IN_A_PIXEL) | (order == DEEPEST_ORDER)
            parts.append((np.full(is_done.sum(), order), pixels[is_done], (ends - firsts)[is_done] / POINTS))
            pixels = (4 * pixels[~is_done, None] + np.arange(4)).ravel()
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def _areas_sr(self) -> np.ndarray:
        return np.pi / 3 / 4.0**self.orders

    @property
    def levels(self) -> np.ndarray:
        """For each pixel, the probability of all that are at least as dense."""
        order, levels = np.argsort(-self.probabilities / self._areas_sr, kind="stable"), np.zeros(len(self.orders))
        levels[order] = np.cumsum(self.probabilities[order])
        return levels

    def area_deg2(self, level: float) -> float:
        return float(self._areas_sr[self.levels <= level].sum() * np.degrees(1) ** 2)

    @property
    def peak_deg(self) -> tuple[float, float]:
        best = np.argmin(self.levels)
        ra, dec = healpix_to_lonlat(self.indices[best], 2 ** self.orders[best], order="nested")
        return float(ra.deg), float(dec.deg)

    def fits_file(self, header: Mapping[str, Any]) -> bytes:
        """In the form of LIGO, Virgo and KAGRA's alerts."""
        columns = [
            fits.Column("UNIQ", "K", array=4 ** (self.orders + 1) + self.indices),
            fits.Column("PROBDENSITY", "D", "sr-1", array=self.probabilities / self._areas_sr),
        ]
        table, content = fits.BinTableHDU.from_columns(columns), io.BytesIO()
        table.header.update(PIXTYPE="HEALPIX", ORDERING="NUNIQ", COORDSYS="C", INDXSCHM="EXPLICIT")
        table.header.update({"MOCORDER": int(self.orders.max(initial=0)), **header})
        table.writeto(content)
        return content.getvalue()


NO_MAP = SkyMap(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
