"""HEALPix probability maps in FITS: RING, NESTED or multi-order, gzipped or not."""

from __future__ import annotations

import io
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import astropy_healpix as healpix
import numpy as np
from astropy.io import fits

from grbcoh import limits
from grbcoh_jobs.errors import BadInput

# No pixel reaches further from its centre than this, times 2 to the minus level.
PIXEL_RADIUS_AT_LEVEL_0_RAD = 1.07


@dataclass(frozen=True)
class PixelMap:
    """The NESTED pixels that have any probability, each at its own level, densest first."""

    levels: np.ndarray
    indices: np.ndarray
    probabilities: np.ndarray

    def _directions(
        self, levels: np.ndarray, indices: np.ndarray, dx: np.ndarray | float, dy: np.ndarray | float
    ) -> np.ndarray:
        return np.column_stack(healpix.healpix_to_xyz(indices, 2**levels, dx=dx, dy=dy, order="nested"))

    @property
    def peak(self) -> np.ndarray:
        return self._directions(self.levels[:1], self.indices[:1], 0.5, 0.5)[0]

    def _credible_count(self, coverage: float) -> int:
        return int(np.searchsorted(np.cumsum(self.probabilities), coverage)) + 1

    def area_sr(self, coverage: float) -> float:
        return float(np.sum(np.pi / 3 / 4.0 ** self.levels[: self._credible_count(coverage)]))

    def credible_region(self, coverage: float, largest_pixel_rad: float) -> tuple[np.ndarray, float]:
        """Centres of the smallest area that holds ``coverage``, in pixels no larger than asked, and their radius."""
        count = self._credible_count(coverage)
        levels, indices = self.levels[:count], self.indices[:count]
        splits = np.maximum(int(np.ceil(np.log2(PIXEL_RADIUS_AT_LEVEL_0_RAD / largest_pixel_rad))) - levels, 0)
        children = 4**splits
        within = np.arange(children.sum()) - np.repeat(np.cumsum(children) - children, children)
        levels, indices = np.repeat(levels + splits, children), np.repeat(indices * children, children) + within
        return self._directions(levels, indices, 0.5, 0.5), PIXEL_RADIUS_AT_LEVEL_0_RAD / 2.0 ** levels.min()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.indices), count, p=self.probabilities)
        return self._directions(self.levels[chosen], self.indices[chosen], rng.random(count), rng.random(count))


def _pixels(table: fits.BinTableHDU) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levels, NESTED indices and probability densities."""
    ordering, columns = str(table.header["ORDERING"]).upper(), [name.upper() for name in table.columns.names]
    if not str(table.header.get("COORDSYS", "C")).upper().startswith(("C", "Q", "EQ", "ICRS")):
        raise ValueError(f"its coordinates are {table.header['COORDSYS']}, not equatorial")
    if ordering not in ("RING", "NESTED", "NEST", "NUNIQ"):
        raise ValueError(f"its ordering is {ordering}")
    known = [name for name in ("PROBDENSITY", "PROB", "PROBABILITY") if name in columns]
    values = np.ravel(table.data[(known or [name for name in columns if name not in ("PIXEL", "UNIQ")])[0]])
    kept = np.flatnonzero(values > 0)  # also drops NaN and HEALPix's negative mark for "no data"
    density = values[kept].astype(float)
    if ordering == "NUNIQ":
        levels, indices = healpix.uniq_to_level_ipix(table.data["UNIQ"][kept].astype(np.int64))
        return levels, indices, density if "PROBDENSITY" in columns else density * 4.0**levels
    is_partial = "PIXEL" in columns
    nside = table.header["NSIDE"] if is_partial else healpix.npix_to_nside(len(values))
    indices = np.ravel(table.data["PIXEL"])[kept].astype(np.int64) if is_partial else kept
    if ordering == "RING":
        indices = healpix.HEALPix(nside).ring_to_nested(indices)
    return np.full(len(kept), healpix.nside_to_level(nside)), indices, density


def read_healpix_map(path: Path | str, content: bytes | None = None) -> PixelMap:
    """From a file; or from ``content``, which ``path`` then only names."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(io.BytesIO(content) if content else path, lazy_load_hdus=True) as units,
        ):
            size_mb = units[1].header["NAXIS1"] * units[1].header["NAXIS2"] / 1e6
            limits.require_within(size_mb, limits.BANK_OR_MAP_MB, f"megabytes in {path}", "give a coarser map")
            levels, indices, density = _pixels(units[1])
    except (
        OSError,
        KeyError,
        IndexError,
        ValueError,
        TypeError,
        AttributeError,
        EOFError,
        zlib.error,
        fits.VerifyError,
    ) as error:
        raise BadInput(f"cannot read the sky map {path} ({error}); give a whole HEALPix FITS file") from error
    if not 0 < density.sum() < np.inf:
        raise BadInput(f"the sky map {path} holds no finite probability; check that it is the right file")
    order = np.argsort(-density, kind="stable")
    probabilities = (density / 4.0**levels)[order]
    return PixelMap(levels[order], indices[order], probabilities / probabilities.sum())
