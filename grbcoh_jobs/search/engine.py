"""The search of a bank over trials. Background, on-source and injections all go through `CoherentSearch.batches`."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np

from grbcoh_jobs.search.filtering.bank_test import BankTestTemplates
from grbcoh_jobs.search.filtering.directions import SkyTables
from grbcoh_jobs.search.filtering.filters import Filters, NoiseTables
from grbcoh_jobs.search.filtering.references import Group, GroupedBank
from grbcoh_jobs.search.filtering.series import TemplateSeries
from grbcoh_jobs.search.prefilter.levels import FULL_CREDIT, Aim
from grbcoh_jobs.search.prefilter.pairing import Prefilter
from grbcoh_jobs.search.prefilter.tuning import Tuning
from grbcoh_jobs.search.ranking.by_odds import OddsModel, OddsRanking
from grbcoh_jobs.search.ranking.by_snr import ReweightedRanking
from grbcoh_jobs.search.ranking.contest import Contest, Ranking, Standings
from grbcoh_jobs.search.ranking.peaks import CandidateFinder, PeakFinder
from grbcoh_jobs.search.ranking.thresholds import Thresholds
from grbcoh_jobs.search.trials import Stretches, Trials
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.search.unpruned import Unpruned
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener

Bank = np.ndarray | GroupedBank


class CoherentSearch:
    """All that stays the same from one stretch of data to the next: the noise, the sky and the settings.

    A trigger whose statistic is below ``floor`` does not count. ``odds`` serves the likelihood ranking, and
    ``sky_credit`` and ``tuning`` the prefilter.
    """

    def __init__(
        self,
        network: Network,
        grid: SkyGrid,
        whiteners: Sequence[Whitener],
        bank_test_templates: np.ndarray,
        settings: SearchSettings,
        floor: float = 0.0,
        odds: OddsModel | None = None,
    ) -> None:
        self.network, self.settings, self.whiteners = network, settings, whiteners
        self.floor, self.odds, self.sky_credit, self.tuning = floor, odds or OddsModel(), FULL_CREDIT, Tuning()
        self.bank_tests = BankTestTemplates(bank_test_templates, whiteners, settings.f_high_hz)
        self.central_delays_s, self._noise = network.delays_s(grid.points[0]), NoiseTables(whiteners)
        self._sky = SkyTables(network, grid, whiteners, settings)

    def with_floor(self, floor: float, sky_credit: float | None = None) -> CoherentSearch:
        search = copy(self)
        search.floor, search.sky_credit = floor, self.sky_credit if sky_credit is None else sky_credit
        return search

    def grouped(self, bank: Bank) -> GroupedBank:
        return bank if isinstance(bank, GroupedBank) else GroupedBank.of(bank, self.settings)

    def batches(self, stretches: Stretches, bank: Bank, standings: Standings) -> Iterator[np.ndarray]:
        """Enter the templates' triggers in ``standings``, yielding some templates at a time when they are done.

        ::

            for each reference:  filter the data
                for each batch:      candidates ─> peaks ─> tests and statistic ─> standings
                                          ^          ^                                │
                                          └──────────┴────────── thresholds <─────────┘
        """
        if not len(stretches.sources):
            return
        standings.floor, ranking = self.floor, self._ranking()
        thresholds = Thresholds(standings, ranking, self._sky.refines, self.settings)
        filters = self._filters(stretches)
        peak_finder = PeakFinder(filters, self._sky, self.settings)
        candidate_finder = self._candidate_finder(peak_finder)
        for reference, groups in groupby(self.grouped(bank).groups, attrgetter("reference")):
            filters.load(reference)
            peak_finder.follow(reference)
            candidate_finder.follow(reference)
            for batch in (each for group in groups for each in group.batches(candidate_finder.batch_size)):
                self._search_batch(batch, candidate_finder, peak_finder, ranking, thresholds)
                yield batch.templates

    def _search_batch(
        self, batch: Group, finder: CandidateFinder, peak_finder: PeakFinder, ranking: Ranking, thresholds: Thresholds
    ) -> None:
        series, needed = peak_finder.filters.series(batch), thresholds.for_batch(batch)
        for candidates in finder.find(series, needed.on_grid):
            if peaks := peak_finder.find(series, candidates, needed):
                ranking.enter(Contest.of(thresholds.standings, peaks, series, peak_finder, self.bank_tests))
                thresholds.follow(peaks.rows)

    def _filters(self, stretches: Stretches) -> Filters:
        return Filters(stretches, self._noise, self.central_delays_s, self.settings.chisq_bins)

    def _candidate_finder(self, peak_finder: PeakFinder) -> CandidateFinder:
        aim = Aim(self.settings, self.odds, self.floor, self.sky_credit, self._sky.refines, self.tuning)
        return Prefilter(peak_finder, aim) if self.settings.prefilter else Unpruned(peak_finder)

    def _ranking(self) -> Ranking:
        settings = self.settings
        return OddsRanking(settings, self.odds) if settings.ranks_by_odds else ReweightedRanking(settings)

    def run(
        self, whitened: Sequence[TimeSeries], trials: Trials, bank: Bank, so_far: Standings | None = None
    ) -> Standings:
        """The loudest trigger of each row of ``trials.sources``. It does not depend on the order of the bank."""
        standings = self.run_together([(whitened, trials)], bank := self.grouped(bank), so_far)
        if self.settings.prefilter and len(trials.sources) == 1 and not standings.best(0)["coherent_snr"]:
            # To say why a lone trial is empty: the loudest trigger that the prefilter took for a glitch.
            lenient = copy(self)
            lenient.tuning = replace(self.tuning, reweighted_share=0)
            rejected = lenient.run_together([(whitened, trials)], bank)
            rejected.loudest["cut"] = Cut.FREQUENCY_BINS
            standings.loudest_cut[:] = rejected.best(0)
        return standings

    def run_together(
        self, excerpts: Sequence[tuple[Sequence[TimeSeries], Trials]], bank: Bank, so_far: Standings | None = None
    ) -> Standings:
        """The same for the rows of several excerpts, one after another. The scan of 32 trials costs what one does."""
        return self.run_on(Stretches.of(excerpts), bank, so_far)

    def run_on(self, stretches: Stretches, bank: Bank, so_far: Standings | None = None) -> Standings:
        standings = so_far or Standings(*stretches.sources.shape)
        deque(self.batches(stretches, bank, standings), maxlen=0)
        return standings

    def filter_bank(self, whitened: Sequence[TimeSeries], trials: Trials, bank: Bank) -> Iterator[TemplateSeries]:
        """The templates' SNR series one by one. Each holds only until the next is asked for."""
        filters = self._filters(Stretches.of([(whitened, trials)]))
        for group in self.grouped(bank).groups:
            filters.load(group.reference)
            yield from map(filters.series, group.batches(1))
