"""What the kernels need of each direction in the sky."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grbcoh_jobs.columns import Columns
from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.interpolation import interpolation_taps
from grbcoh_jobs.search.filtering.ratios import BandPower
from grbcoh_jobs.search.filtering.references import KNOT_RATIO, Band
from grbcoh_jobs.search.statistic.coherence import WEAKEST_POLARIZATION
from grbcoh_jobs.search.statistic.odds import sky_prior_penalty
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.strain.whitening import Whitener

# Between two samples of the trigger grid, a loud SNR exceeds the greater of them by less than this.
GAIN_BETWEEN_SAMPLES = 1.04
DELAY_BAND_SAMPLES, PENALTY_BAND = 8, 4


@dataclass(frozen=True)
class SkyTable(Columns):
    directions: np.ndarray  # (point, 3): unit vectors
    response: np.ndarray  # (point, detector): F+ + i Fx
    delay_samples: np.ndarray  # (point, detector): on the trigger grid, from those of the sky grid's first point
    delay_taps: np.ndarray  # (point, detector, tap): for the fraction of a sample
    turns: np.ndarray  # (point, detector): the phase factor of an inspiral's SNR, from the nearest sample to the delay
    probabilities: np.ndarray  # (point,)

    def layout(self, circular: bool, penalties: np.ndarray | None = None) -> Any:
        def by_detector(values: np.ndarray, dtype: type) -> np.ndarray:
            rows: np.ndarray = np.zeros((values.shape[1], len(values) + C.PADDING), dtype)
            rows[:, : len(values)] = values.T
            return rows

        return C.Sky(
            shifts=by_detector(np.floor(self.delay_samples), np.int32),
            delay_taps=self.delay_taps,
            response=self.response.astype(np.complex64),
            nearest_shifts=np.round(self.delay_samples).astype(np.int32),
            turned_response=np.stack([self.response, self.response.conj()], -1).astype(np.complex64)
            * self.turns[..., None],
            sizes=by_detector(np.abs(self.response), np.float32),
            probabilities=by_detector(self.probabilities[:, None], np.float32),
            penalties=by_detector(
                (np.zeros(len(self.directions)) if penalties is None else penalties)[:, None], np.float32
            ),
            detectors=self.response.shape[1],
            points=len(self.directions),
            circular=circular,
            gain=GAIN_BETWEEN_SAMPLES,
            weakest_polarization=WEAKEST_POLARIZATION,
        )


def _visiting_order(table: SkyTable, penalties: np.ndarray) -> np.ndarray:
    """It keeps like penalties and delays together, so that few vectors of points suit any one candidate."""
    lags = table.delay_samples - table.delay_samples[:, :1]
    return np.lexsort((lags[:, -1], *(lags[:, :-1] // DELAY_BAND_SAMPLES).T, penalties // PENALTY_BAND))


class SkyTables:
    """For a grid's ``points``, and for the finer ones around each.

    ``typical_sigma`` (detector,) is an inspiral's norm, and ``penalties`` (point,) are Eq. (15), or 0 without the odds.
    """

    def __init__(
        self, network: Network, grid: SkyGrid, whiteners: Sequence[Whitener], settings: SearchSettings
    ) -> None:
        self.network, self._grid, self._settings = network, grid, settings
        self.refines, self.is_circular = bool(grid.refine_radius_rad), settings.is_circular
        self.inspiral_power = BandPower(Band(*settings.band_hz, KNOT_RATIO), whiteners)
        self.typical_sigma = np.sqrt(self.inspiral_power.fine.sum(axis=1))
        self._mean_hz = self.inspiral_power.fine @ self.inspiral_power.fine_hz / self.typical_sigma**2
        table = self._tabulate(grid.points, grid.probabilities)
        penalties = sky_prior_penalty(table.probabilities, np.abs(table.response) * self.typical_sigma)
        order = _visiting_order(table, penalties := penalties * settings.ranks_by_odds)
        self.points, self.penalties = table[order], penalties[order]
        self.layout = self.points.layout(self.is_circular, self.penalties)
        self.lags = self.lag_ranges()
        self._refinements: dict[int, SkyTable] = {}

    def _tabulate(self, directions: np.ndarray, probabilities: np.ndarray | None = None) -> SkyTable:
        """For unit vectors shaped (point, 3). Without ``probabilities`` (point,), all are alike."""
        settings = self._settings
        delays_s = self.network.delays_s(directions) - self.network.delays_s(self._grid.points[0])
        delays = np.round(delays_s * settings.trigger_rate_hz, 6)
        cycles = np.geomspace(settings.f_low_hz, settings.f_high_hz, 16) / settings.trigger_rate_hz
        taps = interpolation_taps(delays % 1, C.DELAY_TAPS, cycles, np.ones_like(cycles))
        probabilities = np.full(len(directions), 1 / len(directions)) if probabilities is None else probabilities
        turns = np.exp(2j * np.pi * self._mean_hz / settings.trigger_rate_hz * (delays - np.round(delays)))
        response = self.network.response(directions)
        return SkyTable(directions, response, delays, taps, turns.astype(np.complex64), probabilities)

    def lag_ranges(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The least and greatest delay of a second detector, in whole samples; shaped (detector, detector, 2)."""
        delays = self.points.delay_samples
        lags = delays[among, None, :] - delays[among, :, None]
        # The kernels place arrivals by the first detector's whole samples, and look one sample on.
        widening = np.any(delays != 0) * (1 - np.eye(delays.shape[1]))
        return np.stack([np.floor(lags.min(axis=0)), np.ceil(lags.max(axis=0)) + widening], axis=-1).astype(np.int32)

    def around(self, points: list[int]) -> SkyTable:
        """The same number for each point, one after another."""
        for point in set(points) - self._refinements.keys():
            self._refinements[point] = self._tabulate(
                replace(self._grid, points=self.points.directions).refinements(np.array([point]))[0]
            )
        return SkyTable.joined([self._refinements[point] for point in points])
