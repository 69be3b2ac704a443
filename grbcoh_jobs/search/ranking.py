"""From peaks to the loudest trigger of each trial, testing only those that can still win."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.chisq import ChisqTests
from grbcoh_jobs.search.triggers import Cut, keep_loudest, trigger_dtype
from grbcoh_jobs.settings import SearchSettings


class Standings:
    """For each trial, the loudest trigger by re-weighted SNR, and the loudest by coherent SNR that was cut.

    ``loudest_cut`` is complete only for trials with no survivor: elsewhere, what could not win was never tested.
    """

    def __init__(self, trials: int, detectors: int) -> None:
        self.loudest = np.zeros(trials, trigger_dtype(detectors))
        self.loudest_cut = np.zeros(trials, trigger_dtype(detectors))


def _rank_in_row(rows: np.ndarray) -> np.ndarray:
    """
    >>> _rank_in_row(np.array([2, 2, 2, 5, 7, 7])).tolist()
    [0, 1, 2, 0, 0, 1]
    """
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def rank_triggers(
    standings: Standings,
    triggers: np.ndarray,
    rows: np.ndarray,
    test_inputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    tests: ChisqTests,
    settings: SearchSettings,
) -> None:
    """Cut and re-weight one template's triggers, filling in their records, and enter them in the standings.

    Re-weighting only lowers the statistic, so its value before a test bounds its value after.
    """
    coherent, null = triggers["coherent_snr"].astype(float), triggers["null_snr"].astype(float)
    triggers["cut"][null > settings.null_cut + statistics.null_allowance(coherent, settings)] = Cut.NULL
    triggers["reweighted_snr"] = coherent * statistics.null_weight(null, coherent, settings)
    stages = (
        (Cut.FREQUENCY_BINS, "bins_chisq", tests.frequency_bins, settings.bins_cut),
        (Cut.AUTOCORRELATION, "auto_chisq", tests.autocorrelation, settings.auto_cut),
        (Cut.TEMPLATE_BANK, "bank_chisq", tests.template_bank, settings.bank_cut),
    )

    def contenders(among: np.ndarray) -> np.ndarray:
        can_win = triggers["reweighted_snr"][among] >= standings.loudest["reweighted_snr"][rows[among]]
        return among[can_win & (triggers["cut"][among] == Cut.NONE)]

    waiting, tried_per_trial = np.lexsort((-triggers["reweighted_snr"], rows)), 1
    while len(waiting := contenders(waiting)):
        is_next = _rank_in_row(rows[waiting]) < tried_per_trial
        batch, waiting, tried_per_trial = waiting[is_next], waiting[~is_next], 4 * tried_per_trial
        for cut, field, test, threshold in stages:
            if len(batch):
                triggers[field][batch] = test(*(column[batch] for column in test_inputs))
                weight = statistics.chisq_weight(triggers[field][batch].astype(float))
                triggers["cut"][batch[coherent[batch] * weight < threshold * settings.coherent_threshold]] = cut
                if cut is Cut.FREQUENCY_BINS:
                    triggers["reweighted_snr"][batch] *= weight
                batch = contenders(batch)
        keep_loudest(standings.loudest, rows[batch], triggers[batch])
    was_cut = triggers["cut"] != Cut.NONE
    keep_loudest(standings.loudest_cut, rows[was_cut], triggers[was_cut], by="coherent_snr")
