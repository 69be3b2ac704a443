"""The search without the prefilter: every template's exact SNR at every sample, and no tuned constant.

It skips a time only if the detectors' SNRs there, added in quadrature, are below its row's threshold. No coherent SNR
exceeds that sum, so nothing is lost.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.directions import GAIN_BETWEEN_SAMPLES
from grbcoh_jobs.search.filtering.references import Reference
from grbcoh_jobs.search.filtering.series import Places, TemplateSeries
from grbcoh_jobs.search.ranking.peaks import Candidates, PeakFinder

# For memory.
STRETCHES_AT_ONCE, ROWS_AT_ONCE = 32, 1024


class Unpruned:
    """A `CandidateFinder` whose candidates are cells of the first detector."""

    batch_size = 1

    def __init__(self, finder: PeakFinder) -> None:
        self._finder, self._stretches, self._lags = finder, finder.filters.stretches, finder.sky.lag_ranges()[0]

    def follow(self, reference: Reference) -> None:
        """It keeps nothing of a reference."""

    def _power_bounds(self, series: TemplateSeries, detector: int) -> np.ndarray:
        """The most that a detector's squared SNR can be, for an arrival in the first's cell; shaped (stretch, cell)."""
        finder, (least_lag, greatest_lag), bounds = self._finder, self._lags[detector], []
        first = finder.cell_start(finder.cells.start) + least_lag - 1
        last = finder.cell_start(finder.cells.stop) + greatest_lag
        window = finder.rows.cell_samples + greatest_lag - least_lag + 2
        for start in range(0, self._stretches.count, STRETCHES_AT_ONCE):
            stretches = np.arange(self._stretches.count)[start : start + STRETCHES_AT_ONCE, None]
            places = Places(0, stretches, np.full_like(stretches, last), [detector])
            snr = np.abs(series.snr_before(places, np.arange(last - first + 1))[:, 0, ::-1])
            in_cells = np.lib.stride_tricks.sliding_window_view(snr, window, axis=1)[:, :: finder.rows.cell_samples]
            bounds.append((GAIN_BETWEEN_SAMPLES * in_cells.max(axis=2)) ** 2)
        return np.concatenate(bounds)

    def find(self, series: TemplateSeries, thresholds: np.ndarray) -> Iterator[Candidates]:
        bounds = [self._power_bounds(series, detector) for detector in range(self._stretches.detectors)]
        for first_row in range(0, len(thresholds), ROWS_AT_ONCE):
            some = slice(first_row, first_row + ROWS_AT_ONCE)
            total = sum(own[sources] for own, sources in zip(bounds, self._stretches.sources[some].T, strict=True))
            rows, cells = np.nonzero(total >= thresholds[some, None] ** 2)
            found = np.zeros(len(rows), C.Candidate)
            found["row"], found["cell"] = first_row + rows, self._finder.cells.start + cells
            yield Candidates(found)
