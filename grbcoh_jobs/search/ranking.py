"""From peaks to the loudest trigger of each trial, testing only those that can still win."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.bars import needed_on_grid
from grbcoh_jobs.search.chisq import ChisqTests, Test
from grbcoh_jobs.search.gate import FLOOR_LEAD_SNR, Levels
from grbcoh_jobs.search.peaks import PeakFinder, Peaks
from grbcoh_jobs.search.series import TemplateSeries
from grbcoh_jobs.search.triggers import Cut, keep_loudest, trigger_dtype
from grbcoh_jobs.settings import SearchSettings

# Of a trial's peaks, this many get the first test at once; then four times as many, and so on.
FIRST_TRIED = 16


class Standings:
    """For each trial, the loudest trigger by the ranking statistic, and the loudest by coherent SNR that was cut.

    ``loudest_cut`` is complete only for trials with no survivor: elsewhere, what could not win was never tested.
    A trigger whose statistic is below ``floor`` does not count, nor one whose ``lead_snr`` is below its trial's
    ``least_snr``.
    """

    def __init__(self, trials: int, detectors: int, floor: float = 0.0) -> None:
        self.floor, self.least_snr = floor, np.zeros(trials, np.float32)
        self.loudest = np.zeros(trials, trigger_dtype(detectors))
        self.loudest_cut = np.zeros(trials, trigger_dtype(detectors))

    def best(self, row: int) -> np.void:
        """A copy of the survivor; failing that of the loudest that was cut; failing that zeros."""
        return (self.loudest if self.loudest["coherent_snr"][row] else self.loudest_cut)[row].copy()

    def to_beat(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.maximum(self.loudest["statistic"][rows], np.float32(self.floor))


def _rank_in_row(rows: np.ndarray) -> np.ndarray:
    """
    >>> _rank_in_row(np.array([2, 2, 2, 5, 7, 7])).tolist()
    [0, 1, 2, 0, 0, 1]
    """
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


@dataclass(frozen=True)
class Contest:
    """The peaks of some templates, with their triggers' records, which are filled in as they are tested."""

    standings: Standings
    triggers: np.ndarray
    peaks: Peaks
    series: TemplateSeries
    finder: PeakFinder
    tests: ChisqTests

    def contenders(self, among: np.ndarray) -> np.ndarray:
        can_win = self.triggers["statistic"][among] >= self.standings.to_beat(self.peaks.rows[among])
        return among[can_win & (self.triggers["cut"][among] == Cut.NONE)]

    def next_in_each_row(self, waiting: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        waiting = waiting[np.lexsort((-self.triggers["statistic"][waiting], self.peaks.rows[waiting]))]
        is_next = _rank_in_row(self.peaks.rows[waiting]) < count
        return np.sort(waiting[is_next]), waiting[~is_next]

    def places(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of a test."""
        peaks = self.peaks
        return peaks.trials[batch], peaks.nearest_samples[batch], peaks.basis[batch], peaks.tested_as[batch]


class Ranking(ABC):
    """A statistic. It starts from a bound, which each further step can only lower."""

    def __init__(self, refines: bool, settings: SearchSettings) -> None:
        self._refines, self._settings = refines, settings

    @abstractmethod
    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        """No trigger of a lower coherent SNR reaches this statistic."""

    @abstractmethod
    def levels(self, templates: np.ndarray, floor: float) -> Levels:
        """For the gate."""

    @abstractmethod
    def _bound(self, contest: Contest) -> None:
        """Give every trigger the most that its statistic can be."""

    @abstractmethod
    def _settle(self, contest: Contest, batch: np.ndarray) -> None:
        """Give the statistic its value, for those of a batch that could win with it."""

    def _cutting_chisq(self, contest: Contest, batch: np.ndarray, field: str, test: Test) -> np.ndarray:
        """Make a test and record it."""
        contest.triggers[field][batch] = test(*contest.places(batch))
        return contest.triggers[field][batch].astype(float)

    def _passing(
        self, contest: Contest, batch: np.ndarray, cut: Cut, field: str, test: Test, threshold: float
    ) -> np.ndarray:
        if len(batch):
            weight = statistics.chisq_weight(self._cutting_chisq(contest, batch, field, test))
            is_cut = contest.triggers["coherent_snr"][batch] * weight < threshold * self._settings.coherent_threshold
            contest.triggers["cut"][batch[is_cut]] = cut
        return contest.contenders(batch)

    def enter(self, contest: Contest) -> None:
        """Test the triggers that can still win, and enter them in the standings."""
        settings, tests, triggers, rows = self._settings, contest.tests, contest.triggers, contest.peaks.rows
        self._bound(contest)
        waiting, settled, tried_per_trial = np.arange(len(rows)), np.arange(0), FIRST_TRIED
        while len(waiting := contest.contenders(waiting)) + len(settled := contest.contenders(settled)):
            batch, waiting = contest.next_in_each_row(waiting, tried_per_trial)
            if len(batch):
                self._settle(contest, batch)
            # The other tests are dearer and only cut, so they wait for the best.
            settled = np.append(settled, contest.contenders(batch))
            batch, settled = contest.next_in_each_row(settled, tried_per_trial // FIRST_TRIED)
            batch = self._passing(
                contest, batch, Cut.AUTOCORRELATION, "auto_chisq", tests.autocorrelation, settings.auto_cut
            )
            batch = self._passing(
                contest, batch, Cut.TEMPLATE_BANK, "bank_chisq", tests.template_bank, settings.bank_cut
            )
            keep_loudest(contest.standings.loudest, rows[batch], triggers[batch])
            tried_per_trial *= 4
        was_cut = triggers["cut"] != Cut.NONE
        keep_loudest(contest.standings.loudest_cut, rows[was_cut], triggers[was_cut], by="coherent_snr")


def charged_snr(triggers: np.ndarray) -> np.ndarray:
    """The coherent SNR that a trigger of the same odds would have without a precessing template's freedom."""
    return np.sqrt(np.maximum(triggers["coherent_snr"].astype(float) ** 2 + 2 * triggers["precession_term"], 0))


def null_weighted_snr(triggers: np.ndarray, settings: SearchSettings) -> np.ndarray:
    coherent, null = triggers["coherent_snr"].astype(float), triggers["null_snr"].astype(float)
    return charged_snr(triggers) * statistics.null_weight(null, coherent, settings)


class ReweightedRanking(Ranking):
    """The paper's."""

    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        return statistic

    def levels(self, templates: np.ndarray, floor: float) -> Levels:
        settings = self._settings
        least_snr = needed_on_grid(np.array(floor + FLOOR_LEAD_SNR if floor else 0), self._refines, settings)
        return Levels(least_snr, 0, max(floor, settings.bins_cut * settings.coherent_threshold))

    def _bound(self, contest: Contest) -> None:
        triggers, settings = contest.triggers, self._settings
        allowance = statistics.null_allowance(triggers["coherent_snr"].astype(float), settings)
        triggers["cut"][triggers["null_snr"] > settings.null_cut + allowance] = Cut.NULL
        triggers["statistic"] = triggers["reweighted_snr"] = null_weighted_snr(triggers, settings)

    def _settle(self, contest: Contest, batch: np.ndarray) -> None:
        triggers, test = contest.triggers, contest.tests.frequency_bins
        self._passing(contest, batch, Cut.FREQUENCY_BINS, "bins_chisq", test, self._settings.bins_cut)
        triggers["reweighted_snr"][batch] *= statistics.chisq_weight(triggers["bins_chisq"][batch].astype(float))
        triggers["statistic"][batch] = triggers["reweighted_snr"][batch]
