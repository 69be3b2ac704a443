"""Peaks of coherent SNR over time, sky point and handedness, from the scan's candidates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.columns import Columns
from grbcoh_jobs.kernels import layouts
from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.bars import MAX_REFINEMENT_GAIN, Bars
from grbcoh_jobs.search.candidates import Candidates
from grbcoh_jobs.search.directions import SkyTable, SkyTables
from grbcoh_jobs.search.series import TemplateSeries
from grbcoh_jobs.settings import SearchSettings


@dataclass(frozen=True)
class Peaks(Columns):
    """Candidates for the consistency tests, in order of template.

    ``samples`` are at the geocentre. ``trials`` and ``nearest_samples`` say where each peak arrives in each detector,
    and ``basis`` has only the axes that make up its coherent SNR. ``response`` is the antenna response times the
    detector's sensitivity, and ``on_grid`` has the kernels' records from before any refinement. The peak
    arrives ``late_samples`` after the nearest, and the tests take the templates ``tested_as``.
    """

    templates: np.ndarray
    rows: np.ndarray
    samples: np.ndarray
    trials: np.ndarray
    nearest_samples: np.ndarray
    snr: np.ndarray
    directions: np.ndarray
    basis: np.ndarray
    handedness: np.ndarray
    response: np.ndarray
    on_grid: np.ndarray
    late_samples: np.ndarray
    tested_as: np.ndarray


class PeakFinder:
    """For one sky, and the rows of ``sources``."""

    def __init__(
        self,
        sky: SkyTables,
        doubts: np.ndarray,
        gate: layouts.Layout,
        sources: np.ndarray,
        bars: Bars,
        settings: SearchSettings,
    ) -> None:
        self._sky, self._gate, self._sources, self._bars, self._settings = sky, gate, sources, bars, settings
        self._circular = settings.polarization == "circular"
        self._grid_layout = sky.points.layout(self._circular, doubts)
        self._find = kernels.Collector(kernels.find_peaks, layouts.PEAK, 1 << 16)

    def find(self, series: TemplateSeries, candidates: Candidates) -> Peaks | None:
        """Local maxima in time that pass the thresholds and reach their rows' bars."""
        if not len(candidates.found):
            return None
        search = series.layout, self._gate, self._grid_layout, candidates.allowances, self._sources, self._bars.on_grid
        found = self._find(*search, len(candidates.found), candidates.found).copy()
        table, on_grid = self._sky.points[found["point"]], found
        if self._sky.grid.refine_radius_rad:
            found, table, on_grid = self._refined(series, found, table)
        return self._peaks(found, table, on_grid) if len(found) else None

    def sum_over_sky(self, series: TemplateSeries, on_grid: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The two rows that sums.c's function of this name gives; the first counts time in seconds."""
        sums, volumes = results = np.empty((2, len(on_grid)), np.float32)
        search, rate_hz = (series.layout, self._gate, self._grid_layout, self._sources), self._settings.trigger_rate_hz
        kernels.sum_over_sky(*search, len(on_grid), on_grid, slopes.astype(np.float32), sums, volumes)
        return results / [[rate_hz], [1]]

    def _refined(
        self, series: TemplateSeries, found: np.ndarray, table: SkyTable
    ) -> tuple[np.ndarray, SkyTable, np.ndarray]:
        """Loud peaks move to their best position nearby, or the grid's error would fill the null stream."""
        least_power = self._bars.when_refined[found["row"]] ** 2
        # What is less coherent than this on the grid is a glitch, and would stay one.
        is_signal_like = found["power"] * MAX_REFINEMENT_GAIN**2 >= np.sum(np.abs(found["snr"]) ** 2, axis=1)
        loud = np.flatnonzero((found["power"] >= self._settings.refine_threshold**2) & is_signal_like)
        chosen, on_grid = np.arange(len(found)), found
        if len(loud):
            points, table_of = np.unique(found["point"][loud], return_inverse=True)
            fine, moved = self._sky.around(points.tolist()), found[loud]
            points_each = len(fine.directions) // len(points)
            moved["point"], moved["power"] = table_of * points_each, np.maximum(moved["power"], least_power[loud])
            kernels.refine_peaks(
                series.layout, self._gate, fine.layout(self._circular), points_each, self._sources, len(moved), moved
            )
            gain = moved["power"] / found["power"][loud]
            is_better = (gain > 1) & (gain <= MAX_REFINEMENT_GAIN**2)
            chosen[loud[is_better]] = len(found) + np.flatnonzero(is_better)
            found, table = np.concatenate([found, moved]), SkyTable.joined([table, fine[moved["point"]]])
        kept = found["power"][chosen] >= least_power
        return found[chosen[kept]], table[chosen[kept]], on_grid[kept]

    def _peaks(self, found: np.ndarray, table: SkyTable, on_grid: np.ndarray) -> Peaks:
        detectors = self._sources.shape[1]
        response = table.response * found["sigma"][:, :detectors].astype(float)
        return Peaks(
            templates=found["template"],
            rows=found["row"],
            samples=found["sample"],
            trials=self._sources[found["row"]],
            nearest_samples=found["sample"][:, None] + np.round(table.delay_samples).astype(int),
            snr=found["snr"][:, :detectors],
            directions=table.directions,
            basis=statistics.trigger_basis(response, found["handedness"], self._circular),
            handedness=found["handedness"],
            response=response,
            on_grid=on_grid,
            late_samples=table.delay_samples - np.round(table.delay_samples),
            tested_as=found["template"],
        )
