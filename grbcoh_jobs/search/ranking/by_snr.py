"""Ranking by the paper's re-weighted SNR."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.search.ranking.contest import Contest, Ranking
from grbcoh_jobs.search.statistic import reweighting
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.settings import SearchSettings


def null_weighted_snr(triggers: np.ndarray, settings: SearchSettings) -> np.ndarray:
    """The re-weighted SNR before the frequency bins' test, which can only lower it."""
    coherent_snr, null_snr = triggers["coherent_snr"].astype(float), triggers["null_snr"].astype(float)
    snr = reweighting.aligned_equivalent_snr(coherent_snr, triggers["precession_term"])
    return snr * reweighting.null_weight(null_snr, coherent_snr, settings)


class ReweightedRanking(Ranking):
    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        return statistic

    def _bound(self, contest: Contest) -> None:
        triggers, settings = contest.triggers, self._settings
        allowance = reweighting.null_allowance(triggers["coherent_snr"].astype(float), settings)
        triggers["cut"][triggers["null_snr"] > settings.null_cut + allowance] = Cut.NULL
        triggers["statistic"] = triggers["reweighted_snr"] = null_weighted_snr(triggers, settings)

    def _settle(self, contest: Contest, batch: np.ndarray) -> None:
        triggers, test = contest.triggers, contest.tests.frequency_bins
        self._passing(contest, batch, Cut.FREQUENCY_BINS, "bins_chisq", test, self._settings.bins_cut)
        triggers["reweighted_snr"][batch] *= reweighting.chisq_weight(triggers["bins_chisq"][batch].astype(float))
        triggers["statistic"][batch] = triggers["reweighted_snr"][batch]
