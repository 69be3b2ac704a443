"""From peaks to the loudest trigger of each trial, testing only those that can still win."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.bank.templates import in_plane_spins
from grbcoh_jobs.search.filtering.bank_test import BankTestTemplates
from grbcoh_jobs.search.filtering.series import TemplateSeries
from grbcoh_jobs.search.ranking.chisq import ChisqTests, Test
from grbcoh_jobs.search.ranking.harmonics import with_harmonics
from grbcoh_jobs.search.ranking.peaks import PeakFinder, Peaks
from grbcoh_jobs.search.statistic import coherence, reweighting
from grbcoh_jobs.search.triggers import POLARIZATIONS, Cut, keep_loudest, trigger_dtype
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.sphere import to_ra_dec_deg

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
        """The statistic that a trigger needs in each of some rows."""
        return np.maximum(self.loudest["statistic"][rows], np.float32(self.floor))


def _rank_in_row(rows: np.ndarray) -> np.ndarray:
    """
    >>> _rank_in_row(np.array([2, 2, 2, 5, 7, 7])).tolist()
    [0, 1, 2, 0, 0, 1]
    """
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def _records(peaks: Peaks, templates: np.ndarray, finder: PeakFinder) -> np.ndarray:
    """What is known of their triggers before any test."""
    network, stretches, settings = finder.sky.network, finder.filters.stretches, finder.settings
    triggers = np.zeros(len(peaks.rows), trigger_dtype(len(network.ifos)))
    power = coherence.coherent_power(peaks.basis, peaks.snr[..., None])
    triggers["coherent_snr"] = triggers["lead_snr"] = np.sqrt(power)
    triggers["snr"], triggers["null_snr"] = np.abs(peaks.snr), np.sqrt(coherence.null_power(peaks.snr, power))
    offsets_s = peaks.samples / settings.trigger_rate_hz
    triggers["gps"] = stretches.gps(peaks.trials[:, 0], offsets_s)
    delays_s = -np.einsum("ni,di->nd", peaks.directions, network.positions_s)
    triggers["arrival_gps"] = stretches.gps(peaks.trials, offsets_s[:, None] + delays_s)
    triggers["template"] = templates["id"][peaks.templates]
    for name in ("mass1", "mass2", "spin1z", "spin2z"):
        triggers[name] = templates[name][peaks.templates]
    triggers["in_plane_spin"] = in_plane_spins(templates)[peaks.templates]
    triggers["ra_deg"], triggers["dec_deg"] = to_ra_dec_deg(peaks.directions)
    triggers["polarization"] = peaks.handedness if settings.is_circular else POLARIZATIONS.index("unrestricted")
    return triggers


@dataclass(frozen=True)
class Contest:
    """The peaks of some templates, with their triggers' records, which are filled in as they are tested."""

    standings: Standings
    triggers: np.ndarray
    peaks: Peaks
    series: TemplateSeries
    finder: PeakFinder
    tests: ChisqTests

    @classmethod
    def of(
        cls, standings: Standings, peaks: Peaks, series: TemplateSeries, finder: PeakFinder, tests: BankTestTemplates
    ) -> Contest:
        templates, tested = series.group.templates, series
        if series.group.precesses:
            peaks, tested, dominant_snr, log_occam_factors = with_harmonics(series, peaks, finder.settings)
        triggers = _records(peaks, templates, finder)
        if series.group.precesses:
            triggers["lead_snr"], triggers["precession_term"] = dominant_snr, log_occam_factors
        return cls(standings, triggers, peaks, series, finder, ChisqTests(tested, tests, finder.settings))

    def contenders(self, among: np.ndarray) -> np.ndarray:
        """Of some triggers' indices, those that are not cut and can still win their rows."""
        can_win = self.triggers["statistic"][among] >= self.standings.to_beat(self.peaks.rows[among])
        return among[can_win & (self.triggers["cut"][among] == Cut.NONE)]

    def next_in_each_row(self, waiting: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Part some triggers' indices into the best ``count`` of each row, and the rest."""
        waiting = waiting[np.lexsort((-self.triggers["statistic"][waiting], self.peaks.rows[waiting]))]
        is_next = _rank_in_row(self.peaks.rows[waiting]) < count
        return np.sort(waiting[is_next]), waiting[~is_next]

    def places(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of a test."""
        peaks = self.peaks
        return peaks.trials[batch], peaks.nearest_samples[batch], peaks.basis[batch], peaks.tested_as[batch]


class Ranking(ABC):
    """A statistic. It starts from a bound, which each further step can only lower."""

    def __init__(self, settings: SearchSettings) -> None:
        self._settings = settings

    @abstractmethod
    def needed_snr(self, statistic: np.ndarray) -> np.ndarray:
        """No trigger of a lower coherent SNR reaches this statistic."""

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
        """Make a test, cut by it, and return the indices of the contenders that are left."""
        if len(batch):
            weight = reweighting.chisq_weight(self._cutting_chisq(contest, batch, field, test))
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
