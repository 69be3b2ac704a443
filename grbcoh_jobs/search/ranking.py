"""From peaks to the loudest trigger of each trial, testing only those that can still win."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.chisq import ChisqTests, Test
from grbcoh_jobs.search.peaks import Peaks
from grbcoh_jobs.search.triggers import Cut, keep_loudest, trigger_dtype
from grbcoh_jobs.settings import SearchSettings

# Of a trial's peaks, this many get the first test at once; then four times as many, and so on.
FIRST_TRIED = 16


class Standings:
    """For each trial, the loudest trigger by re-weighted SNR, and the loudest by coherent SNR that was cut.

    ``loudest_cut`` is complete only for trials with no survivor: elsewhere, what could not win was never tested.
    A trigger whose re-weighted SNR is below ``floor`` does not count.
    """

    def __init__(self, trials: int, detectors: int, floor: float = 0.0) -> None:
        self.floor = floor
        self.loudest = np.zeros(trials, trigger_dtype(detectors))
        self.loudest_cut = np.zeros(trials, trigger_dtype(detectors))

    def best(self, row: int) -> np.void:
        """A copy of the survivor; failing that of the loudest that was cut; failing that zeros."""
        return (self.loudest if self.loudest["coherent_snr"][row] else self.loudest_cut)[row].copy()

    def to_beat(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.maximum(self.loudest["reweighted_snr"][rows], np.float32(self.floor))


def _rank_in_row(rows: np.ndarray) -> np.ndarray:
    """
    >>> _rank_in_row(np.array([2, 2, 2, 5, 7, 7])).tolist()
    [0, 1, 2, 0, 0, 1]
    """
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def rank_triggers(
    standings: Standings, triggers: np.ndarray, peaks: Peaks, tests: ChisqTests, settings: SearchSettings
) -> None:
    """Cut and re-weight the triggers of some peaks, filling in their records, and enter them in the standings.

    Re-weighting only lowers the statistic, so its value before a test bounds its value after.
    """
    coherent, null, rows = triggers["coherent_snr"].astype(float), triggers["null_snr"].astype(float), peaks.rows
    triggers["cut"][null > settings.null_cut + statistics.null_allowance(coherent, settings)] = Cut.NULL
    triggers["reweighted_snr"] = coherent * statistics.null_weight(null, coherent, settings)
    stages = (
        (Cut.FREQUENCY_BINS, "bins_chisq", tests.frequency_bins, settings.bins_cut),
        (Cut.AUTOCORRELATION, "auto_chisq", tests.autocorrelation, settings.auto_cut),
        (Cut.TEMPLATE_BANK, "bank_chisq", tests.template_bank, settings.bank_cut),
    )

    def contenders(among: np.ndarray) -> np.ndarray:
        can_win = triggers["reweighted_snr"][among] >= standings.to_beat(rows[among])
        return among[can_win & (triggers["cut"][among] == Cut.NONE)]

    def next_in_each_row(waiting: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        waiting = waiting[np.lexsort((-triggers["reweighted_snr"][waiting], rows[waiting]))]
        is_next = _rank_in_row(rows[waiting]) < count
        return np.sort(waiting[is_next]), waiting[~is_next]

    def passing(batch: np.ndarray, cut: Cut, field: str, test: Test, threshold: float) -> np.ndarray:
        if len(batch):
            triggers[field][batch] = test(
                peaks.trials[batch], peaks.nearest_samples[batch], peaks.basis[batch], peaks.templates[batch]
            )
            weight = statistics.chisq_weight(triggers[field][batch].astype(float))
            triggers["cut"][batch[coherent[batch] * weight < threshold * settings.coherent_threshold]] = cut
            if cut is Cut.FREQUENCY_BINS:
                triggers["reweighted_snr"][batch] *= weight
        return contenders(batch)

    waiting, weighted, tried_per_trial = np.arange(len(rows)), np.arange(0), FIRST_TRIED
    while len(waiting := contenders(waiting)) + len(weighted := contenders(weighted)):
        batch, waiting = next_in_each_row(waiting, tried_per_trial)
        # The first test settles the statistic. The others are dearer and only cut, so they wait for the best.
        batch, weighted = next_in_each_row(
            np.append(weighted, passing(batch, *stages[0])), tried_per_trial // FIRST_TRIED
        )
        batch = passing(passing(batch, *stages[1]), *stages[2])
        keep_loudest(standings.loudest, rows[batch], triggers[batch])
        tried_per_trial *= 4
    was_cut = triggers["cut"] != Cut.NONE
    keep_loudest(standings.loudest_cut, rows[was_cut], triggers[was_cut], by="coherent_snr")
