"""HEALPix probability maps in FITS: RING, NESTED or multi-order, gzipped or not."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy_healpix as healpix
import numpy as np

from grbcoh.reading import limits
from grbcoh.triggers import units
from grbcoh.triggers.sky_files.healpix_files import MapTable, Pixels
from grbcoh_jobs.errors import BadInput, cannot_read

# No pixel reaches further from its centre than this, times 2 to the minus level.
PIXEL_RADIUS_AT_LEVEL_0_RAD = 1.07
# Fermi and Swift count their seconds from the start of 2001.
MISSION_ZERO_MJD, MISSION_ZERO_GPS = 51_910, 662_342_413
# Of a map with more pixels, the least probable are merged into cells of 14 arcmin, far finer than the search's grid.
MOST_PIXELS, CELL_LEVEL = 2**22, 8


@dataclass(frozen=True)
class PixelMap:
    """The NESTED pixels that have any probability, each at its own level, densest first.

    ``times_gps`` and ``subject`` are when and what its header says that it is of. ``merged_share`` of the
    probability lies in cells that stand for finer pixels of the file.
    """

    levels: np.ndarray
    indices: np.ndarray
    probabilities: np.ndarray
    times_gps: tuple[float, float] | None = None
    subject: str = ""
    merged_share: float = 0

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


def _cells(piece: Pixels) -> np.ndarray:
    """Of pixels that are finer than a cell; -1 for others."""
    depths = piece.levels - CELL_LEVEL
    return np.where(depths > 0, piece.indices >> 2 * np.maximum(depths, 0), -1)


def _thinned(table: MapTable) -> tuple[Pixels, float]:
    """The cells with the densest pixels keep them, and each other cell becomes one. Also those others' probability."""
    size = 12 * 4**CELL_LEVEL
    counts, sums, peaks = np.zeros((3, size + 1))  # the last is for pixels that are no finer
    for piece in table.pixels():
        cells = _cells(piece)
        np.add.at(counts, cells, 1.0)
        np.add.at(sums, cells, piece.densities / 4.0**piece.levels)
        np.maximum.at(peaks, cells, piece.densities)
    order, is_kept = np.argsort(-peaks[:size], kind="stable"), np.ones(size + 1, bool)
    is_kept[order] = np.cumsum(counts[order]) <= MOST_PIXELS
    merged = np.flatnonzero(~is_kept & (sums > 0))
    coarse = Pixels(np.full(len(merged), CELL_LEVEL), merged, sums[merged] * 4.0**CELL_LEVEL)
    return Pixels.joined([*(piece[is_kept[_cells(piece)]] for piece in table.pixels()), coarse]), sums[merged].sum()


def _pixels(table: MapTable) -> tuple[Pixels, float]:
    """With the probability of those that were merged, in the unit of density / 4**level."""
    pieces, count = [Pixels(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], 0
    for piece in table.pixels():
        if (count := count + len(piece.indices)) > MOST_PIXELS:
            break  # which frees the row that is being read, before the next pass reads it again
        pieces.append(piece)
    return _thinned(table) if count > MOST_PIXELS else (Pixels.joined(pieces), 0)


def _times_gps(header: Mapping[str, Any]) -> tuple[float, float] | None:
    """The trigger's time; else the stretch of data, or the day, that the map was made from."""
    if header.get("MJDREFI") == MISSION_ZERO_MJD and isinstance(header.get("TRIGTIME"), int | float):
        return (MISSION_ZERO_GPS + header["TRIGTIME"],) * 2
    times_gps = []
    for text in (str(header[key]) for key in ("DATE-OBS", "DATE-END", "MJD-OBS") if key in header):
        with suppress(BadInput):
            whole_day = [f"{text}T00:00:00", f"{text}T23:59:59"] if "-" in text and ":" not in text else [text]
            times_gps.append([*map(units.parse_time, whole_day)])
    exact = [each for each in times_gps if len(each) == 1] if "DATE-END" not in header else []
    return (min(map(min, exact or times_gps)), max(map(max, exact or times_gps))) if times_gps else None


def read_healpix_map(path: Path | str, content: bytes | None = None) -> PixelMap:
    """From a file; or from ``content``, which ``path`` then only names."""
    with cannot_read(f"the sky map {path}", "give a whole HEALPix FITS file"):
        table = MapTable.open(content or Path(path))
        limits.require_within(table.size_mb, limits.BANK_OR_MAP_MB, f"megabytes in {path}", "give a coarser map")
        pixels, merged = _pixels(table)
    if not 0 < pixels.densities.sum() < np.inf:
        raise BadInput(f"the sky map {path} holds no finite probability; check that it is the right file")
    pixels = pixels[np.argsort(-pixels.densities, kind="stable")]
    probabilities = pixels.densities / 4.0**pixels.levels
    return PixelMap(
        pixels.levels,
        pixels.indices,
        probabilities / probabilities.sum(),
        _times_gps(table.header),
        str(table.header.get("OBJECT", "")),
        float(merged / probabilities.sum()),
    )
