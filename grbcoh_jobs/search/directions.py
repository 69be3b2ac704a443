"""What the kernels need of each direction in the sky."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grbcoh_jobs.columns import Columns
from grbcoh_jobs.kernels import layouts
from grbcoh_jobs.search.interpolation import interpolation_taps
from grbcoh_jobs.search.statistics import WEAKEST_POLARIZATION
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network

# Between two samples of the trigger grid, a loud SNR exceeds the greater of them by less than this.
GAIN_BETWEEN_SAMPLES = 1.04
DELAY_BAND_SAMPLES = 8


@dataclass(frozen=True)
class SkyTable(Columns):
    """Delays are in samples of the trigger grid, and count from those of the grid's first point."""

    directions: np.ndarray
    response: np.ndarray
    delay_samples: np.ndarray
    delay_taps: np.ndarray
    probabilities: np.ndarray

    def layout(self, circular: bool, doubts: np.ndarray | None = None) -> layouts.Layout:
        def by_detector(values: np.ndarray, dtype: type) -> np.ndarray:
            rows: np.ndarray = np.zeros((values.shape[1], len(values) + layouts.PADDING), dtype)
            rows[:, : len(values)] = values.T
            return rows

        return layouts.Sky(
            shifts=by_detector(np.floor(self.delay_samples), np.int32),
            delay_taps=self.delay_taps,
            response=self.response.astype(np.complex64),
            sizes=by_detector(np.abs(self.response), np.float32),
            probabilities=by_detector(self.probabilities[:, None], np.float32),
            doubts=by_detector((np.zeros(len(self.directions)) if doubts is None else doubts)[:, None], np.float32),
            points=len(self.directions),
            circular=circular,
            gain=GAIN_BETWEEN_SAMPLES,
            weakest_polarization=WEAKEST_POLARIZATION,
        )


class SkyTables:
    """For a grid's points, and for the finer ones around each."""

    def __init__(self, network: Network, grid: SkyGrid, settings: SearchSettings) -> None:
        self._network, self.grid, self._settings = network, grid, settings
        self.central_delays_s = network.delays_s(grid.points[0])
        self._refinements: dict[int, SkyTable] = {}

    def _tabulate(self, directions: np.ndarray, probabilities: np.ndarray | None = None) -> SkyTable:
        settings = self._settings
        delays = np.round((self._network.delays_s(directions) - self.central_delays_s) * settings.trigger_rate_hz, 6)
        cycles = np.geomspace(settings.f_low_hz, settings.f_high_hz, 16) / settings.trigger_rate_hz
        taps = interpolation_taps(delays % 1, layouts.DELAY_TAPS, cycles, np.ones_like(cycles))
        probabilities = np.full(len(directions), 1 / len(directions)) if probabilities is None else probabilities
        return SkyTable(directions, self._network.response(directions), delays, taps, probabilities)

    @cached_property
    def points(self) -> SkyTable:
        """In an order that keeps like delays together, so that few vectors of points suit any one candidate."""
        table = self._tabulate(self.grid.points, self.grid.probabilities)
        lags = table.delay_samples - table.delay_samples[:, :1]
        return table[np.lexsort((lags[:, -1], *(lags[:, :-1] // DELAY_BAND_SAMPLES).T))]

    def around(self, points: list[int]) -> SkyTable:
        """The same number for each point, one after another."""
        for point in set(points) - self._refinements.keys():
            self._refinements[point] = self._tabulate(
                replace(self.grid, points=self.points.directions).refinements(np.array([point]))[0]
            )
        return SkyTable.joined([self._refinements[point] for point in points])
