"""How loud a peak must be to have a chance in its row. An SNR bounds the statistic, so these lose nothing."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.search.filtering.references import Group
from grbcoh_jobs.search.ranking.contest import Ranking, Standings
from grbcoh_jobs.search.ranking.harmonics import LEAST_DOMINANT_SHARE
from grbcoh_jobs.search.ranking.peaks import MAX_REFINEMENT_GAIN, NeededSnr
from grbcoh_jobs.settings import SearchSettings

# So that rounding cannot hide a trigger that ties with the one to beat.
TIE_MARGIN = 0.9999


def needed_on_grid(snr: np.ndarray, refines: bool, settings: SearchSettings) -> np.ndarray:
    """The coherent SNR at a grid point of a peak that may reach ``snr`` once its direction is refined."""
    if refines:
        snr = np.minimum(snr, np.maximum(snr / MAX_REFINEMENT_GAIN, settings.refine_threshold))
    return np.maximum(snr, settings.coherent_threshold)


class Thresholds:
    """They rise with the standings. Precessing templates have lower ones, for their dominant harmonics."""

    def __init__(self, standings: Standings, ranking: Ranking, refines: bool, settings: SearchSettings) -> None:
        self.standings, self._ranking, self._refines, self._settings = standings, ranking, refines, settings
        self._by_share: dict[float, NeededSnr] = {}

    def _needed(self, rows: np.ndarray | slice, share: float) -> tuple[np.ndarray, np.ndarray]:
        snr = share * self._ranking.needed_snr(self.standings.to_beat(rows))
        snr = TIE_MARGIN * np.maximum(snr, self.standings.least_snr[rows])
        return needed_on_grid(snr, self._refines, self._settings), snr

    def for_batch(self, batch: Group) -> NeededSnr:
        share = LEAST_DOMINANT_SHARE if batch.precesses else 1
        if share not in self._by_share:
            self._by_share[share] = NeededSnr(*np.array(self._needed(slice(None), share), np.float32))
        return self._by_share[share]

    def follow(self, rows: np.ndarray) -> None:
        """Raise those of some rows, in place."""
        for share, needed in self._by_share.items():
            needed.on_grid[rows], needed.when_refined[rows] = self._needed(rows, share)
