"""How loud a peak must be to have a chance in its trial. Re-weighting only lowers an SNR, so these lose nothing."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.settings import SearchSettings

# A signal loses less than this at its best grid point. Capping the gain keeps pruning exact.
MAX_REFINEMENT_GAIN = 1.25
# So that rounding cannot hide a trigger that ties with the one to beat.
TIE_MARGIN = 0.9999


class Bars:
    """For each row, the coherent SNR that a peak needs ``on_grid``, and ``when_refined``."""

    def __init__(self, to_beat: np.ndarray, refines: bool, settings: SearchSettings) -> None:
        self._refines, self._settings = refines, settings
        self.on_grid, self.when_refined = np.zeros((2, len(to_beat)), np.float32)
        self.raise_to(to_beat, np.arange(len(to_beat)))

    def needed_on_grid(self, statistic: np.ndarray) -> np.ndarray:
        if self._refines:
            unrefined = np.maximum(statistic / MAX_REFINEMENT_GAIN, self._settings.refine_threshold)
            statistic = np.minimum(statistic, unrefined)
        return np.maximum(statistic, self._settings.coherent_threshold)

    def raise_to(self, to_beat: np.ndarray, rows: np.ndarray) -> None:
        self.when_refined[rows] = statistic = to_beat * TIE_MARGIN
        self.on_grid[rows] = self.needed_on_grid(statistic)
