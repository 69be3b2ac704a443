"""Peaks of coherent SNR over time, sky point and handedness."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from grbcoh_jobs.columns import Columns
from grbcoh_jobs.kernels import C, Collector
from grbcoh_jobs.search.filtering.directions import SkyTable, SkyTables
from grbcoh_jobs.search.filtering.filters import Filters
from grbcoh_jobs.search.filtering.references import Reference
from grbcoh_jobs.search.filtering.series import TemplateSeries
from grbcoh_jobs.search.filtering.weights import DetectorWeights
from grbcoh_jobs.search.statistic import coherence
from grbcoh_jobs.settings import SearchSettings

# Peaks are looked for cell by cell.
CELLS_PER_S = 256
# The odds sum over this much time to each side of a peak.
SUMMED_S = 1 / 512
# A signal loses less than this at its best grid point. Capping the gain keeps the thresholds exact.
MAX_REFINEMENT_GAIN = 1.25


class NeededSnr(NamedTuple):
    """The coherent SNR that a peak needs in each row, shaped (row,): at a grid point, and at its refined direction."""

    on_grid: np.ndarray
    when_refined: np.ndarray


class Candidates(NamedTuple):
    """Cells to look in, as ``C.Candidate`` in order of template; and any ``C.Checks`` that each must pass first."""

    cells: np.ndarray
    checks: Any = None


class CandidateFinder(Protocol):
    """Says where to look for the peaks of ``batch_size`` templates at a time: the prefilter, or the unpruned search."""

    batch_size: int

    def follow(self, reference: Reference) -> None:
        """Called once the filters hold a reference."""

    def find(self, series: TemplateSeries, thresholds: np.ndarray) -> Iterator[Candidates]:
        """For peaks that reach ``thresholds`` (row,). Those of one template and row come together."""


@dataclass(frozen=True)
class Peaks(Columns):
    """In order of template. Samples count on the trigger grid, from the start of a stretch."""

    templates: np.ndarray  # (peak,): places in the batch
    rows: np.ndarray  # (peak,)
    samples: np.ndarray  # (peak,): at the geocentre
    trials: np.ndarray  # (peak, detector): the stretch that each gives
    nearest_samples: np.ndarray  # (peak, detector): of the arrival
    late_samples: np.ndarray  # (peak, detector): the arrival comes this much after the nearest sample
    snr: np.ndarray  # (peak, detector): complex
    directions: np.ndarray  # (peak, 3): unit vectors
    handedness: np.ndarray  # (peak,): 0 for left
    weights: np.ndarray  # (peak, detector): Eq. (3)
    basis: np.ndarray  # (peak, axis, detector): Eq. (4)
    on_grid: np.ndarray  # (peak,): each C.Peak from before any refinement
    tested_as: np.ndarray  # (peak,) or (peak, detector): the templates that the chi-squared tests take


class PeakFinder:
    """For one sky, and the rows of the filters' stretches. A row's peaks arrive in ``cells``."""

    def __init__(self, filters: Filters, sky: SkyTables, settings: SearchSettings) -> None:
        self.filters, self.sky, self.settings, stretches = filters, sky, settings, filters.stretches
        self.weights = DetectorWeights(stretches, sky.inspiral_power, settings.f_low_hz)
        self.rows = C.Rows(
            sources=stretches.sources,
            levels=self.weights.levels,
            lags=sky.lags,
            count=len(stretches.sources),
            trials=stretches.count,
            steps=self.weights.levels.shape[2],
            is_steady=self.weights.is_steady,
            trial_samples=round(stretches.duration_s * settings.trigger_rate_hz),
            cell_samples=settings.trigger_rate_hz // CELLS_PER_S,
            detectors=stretches.detectors,
            detectors_needed=min(settings.detectors_needed, stretches.detectors),
            summed_samples=round(SUMMED_S * settings.trigger_rate_hz) * settings.ranks_by_odds,
            single_snr=settings.needed_snr,
        )
        reach = int(np.ceil(np.abs(sky.points.delay_samples).max()))
        first, last = (each - self.cell_start(0) for each in (-reach - 1, self.rows.trial_samples + reach))
        self.cells = range(first // self.rows.cell_samples, last // self.rows.cell_samples + 1)
        self._find = Collector(C.find_peaks, C.Peak, 1 << 16)

    def cell_start(self, cell: int) -> int:
        """Its first sample, as in kernels/ranking/peak.h."""
        return cell * self.rows.cell_samples - self.rows.cell_samples * 3 // 8

    def follow(self, reference: Reference) -> None:
        self.weights.follow(reference)

    def find(self, series: TemplateSeries, candidates: Candidates, needed: NeededSnr) -> Peaks | None:
        """Local maxima in time that pass the single-detector threshold, and have the SNR that their rows need."""
        search = series.layout, self.rows, self.sky.layout, candidates.checks, needed.on_grid
        found = self._find(*search, len(candidates.cells), candidates.cells).copy()
        if not len(found):
            return None
        table, on_grid = self.sky.points[found["point"]], found
        if self.sky.refines:
            found, table, on_grid = self._refined(series, found, table, needed.when_refined[found["row"]] ** 2)
        return self._peaks(found, table, on_grid) if len(found) else None

    def sum_over_sky(
        self, series: TemplateSeries, on_grid: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arguments of `odds.sky_terms`, for peaks and their `odds.snr_slope`; all are shaped (peak,)."""
        sums, volumes = np.empty((2, len(on_grid)), np.float32)
        search = series.layout, self.rows, self.sky.layout
        C.sum_over_sky(*search, len(on_grid), on_grid, slopes.astype(np.float32), sums, volumes)
        return volumes.astype(float), sums.astype(float) / self.settings.trigger_rate_hz

    def _refined(
        self, series: TemplateSeries, found: np.ndarray, table: SkyTable, least_power: np.ndarray
    ) -> tuple[np.ndarray, SkyTable, np.ndarray]:
        """Loud peaks move to their best position nearby, or the grid's error would fill the null stream."""
        # What is less coherent than this on the grid is a glitch, and would stay one.
        is_signal_like = found["power"] * MAX_REFINEMENT_GAIN**2 >= np.sum(np.abs(found["snr"]) ** 2, axis=1)
        loud = np.flatnonzero((found["power"] >= self.settings.refine_threshold**2) & is_signal_like)
        chosen, on_grid = np.arange(len(found)), found
        if len(loud):
            points, table_of = np.unique(found["point"][loud], return_inverse=True)
            fine, moved = self.sky.around(points.tolist()), found[loud]
            points_each = len(fine.directions) // len(points)
            moved["point"], moved["power"] = table_of * points_each, np.maximum(moved["power"], least_power[loud])
            C.refine_peaks(series.layout, self.rows, fine.layout(self.sky.is_circular), points_each, len(moved), moved)
            gain = moved["power"] / found["power"][loud]
            is_better = (gain > 1) & (gain <= MAX_REFINEMENT_GAIN**2)
            chosen[loud[is_better]] = len(found) + np.flatnonzero(is_better)
            found, table = np.concatenate([found, moved]), SkyTable.joined([table, fine[moved["point"]]])
        kept = found["power"][chosen] >= least_power
        return found[chosen[kept]], table[chosen[kept]], on_grid[kept]

    def _peaks(self, found: np.ndarray, table: SkyTable, on_grid: np.ndarray) -> Peaks:
        """With the weights of Eq. (3), of which the kernels give all but the antenna response."""
        weights = table.response * found["sigma"][:, : self.rows.detectors].astype(float)
        return Peaks(
            templates=found["template"],
            rows=found["row"],
            samples=found["sample"],
            trials=self.filters.stretches.sources[found["row"]],
            nearest_samples=found["sample"][:, None] + np.round(table.delay_samples).astype(int),
            late_samples=table.delay_samples - np.round(table.delay_samples),
            snr=found["snr"][:, : self.rows.detectors],
            directions=table.directions,
            handedness=found["handedness"],
            weights=weights,
            basis=coherence.trigger_basis(weights, found["handedness"], self.sky.is_circular),
            on_grid=on_grid,
            tested_as=found["template"],
        )
