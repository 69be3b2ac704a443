"""The templates of a bank that match one signal best."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from grbcoh_jobs import kernels
from grbcoh_jobs.kernels.layouts import UPSAMPLING
from grbcoh_jobs.search.filter import ReferenceFilter
from grbcoh_jobs.search.harmonics import sightings
from grbcoh_jobs.search.references import GroupedBank
from grbcoh_jobs.search.scan import CELLS_PER_S, Blocks, ScanTables, Slabs
from grbcoh_jobs.search.series import Places, SeriesTables, TemplateSeries, Workspace
from grbcoh_jobs.search.trials import Stretches, Trials
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener

# Half the range, so that the midpoints of a signal without noise are not clipped.
FULL_SCALE = 16000
BATCH = 256
# The scan is good to a few percent, so this many times as many of its best get their exact SNR.
SECOND_LOOKS = 3
# A large group is scanned only if one in this many of its templates comes near to the power of the best such.
LARGE_GROUP, THINNING, NEAR_POWER = 256, 8, 0.7


class SignalMatcher:
    """In one detector's noise. Windows are in that detector's own time."""

    def __init__(self, whitener: Whitener) -> None:
        self._whitener, self._workspace = whitener, Workspace(whitener.rate_hz // 2)
        self._series_tables = cache(partial(SeriesTables, whiteners=[whitener]))
        self._scan_tables = cache(lambda band, length_s: ScanTables(band, self._series_tables(band).power, length_s))

    def _scanned_powers(self, references: ReferenceFilter, bank: GroupedBank) -> Iterator[np.ndarray]:
        stretches = references.stretches
        blocks = Blocks(stretches, Slabs.covering(0, round(stretches.duration_s * CELLS_PER_S), 0), FULL_SCALE)
        scratch = blocks.maps(1)
        for group in bank.groups:
            references.run(group.reference)
            blocks.load(references, self._scan_tables(group.reference.band, blocks.slabs.length_s))
            for first in range(0, len(group), BATCH):
                scanned = blocks.ratios(group[first : first + BATCH])
                loudest = np.empty(len(scanned.ratios), np.float32)
                kernels.scan_loudest(
                    blocks.layout, len(loudest), scanned.ratios, scanned.midpoint_gains, scratch, loudest
                )
                yield loudest * scanned.power_scale[:, 0] * scanned.squared_match[:, 0]

    def _promising(self, references: ReferenceFilter, bank: GroupedBank) -> GroupedBank:
        large = [group for group in bank.groups if len(group) >= LARGE_GROUP]
        if len(large) < 2:
            return bank
        thinned = [group[np.arange(0, len(group), THINNING)] for group in large]
        powers = np.concatenate([*self._scanned_powers(references, GroupedBank(thinned))])
        best = np.maximum.reduceat(powers, np.cumsum([0, *map(len, thinned[:-1])]))
        dropped = {group.reference for group, power in zip(large, best, strict=True) if power < NEAR_POWER * best.max()}
        return GroupedBank([group for group in bank.groups if group.reference not in dropped])

    def _exact_snrs(self, references: ReferenceFilter, bank: GroupedBank) -> Iterator[np.ndarray]:
        lags = np.arange(round(references.stretches.duration_s * references.rate_hz * UPSAMPLING))
        for group in bank.groups:
            references.run(group.reference)
            self._workspace.forget_series()
            series = TemplateSeries(group, references, self._series_tables(group.reference.band), self._workspace)
            at_start = np.zeros((len(group), 1), int)
            rows = np.arange(len(group))
            snrs = np.abs(series.snr_before(Places(rows, at_start, at_start + len(lags)), lags))
            if group.precesses:
                at_peaks = Places(rows, at_start, len(lags) - snrs.argmax(axis=2))
                yield np.sqrt(sightings(series, at_peaks, at_start + 1.0, at_start)["power"])
            else:
                yield snrs.max(axis=(1, 2))

    def _best_of(self, references: ReferenceFilter, bank: GroupedBank, count: int) -> tuple[np.ndarray, np.ndarray]:
        def top(scores: Iterator[np.ndarray], number: int) -> tuple[np.ndarray, np.ndarray]:
            joined = np.concatenate([np.zeros(0), *scores])
            order = np.argsort(-joined, kind="stable")[:number]
            return bank.templates[order], joined[order]

        if len(bank.templates) > SECOND_LOOKS * count:
            bank = self._promising(references, bank)
            bank = bank.only(top(self._scanned_powers(references, bank), SECOND_LOOKS * count)[0])
        return top(self._exact_snrs(references, bank), count)

    def best(self, whitened: TimeSeries, window: Trials, bank: GroupedBank, count: int) -> np.ndarray:
        """The templates with the greatest SNR in the window, best first.

        Precessing ones pay for their freedom, so they come only if they beat all that are aligned, and in turn with
        those.
        """
        references = ReferenceFilter(Stretches.of([([whitened], window)]), [self._whitener], np.zeros(1))
        (aligned, aligned_snrs), (precessing, snrs) = (
            self._best_of(references, GroupedBank([each for each in bank.groups if each.precesses == kind]), count)
            for kind in (False, True)
        )
        if not (len(precessing) and len(aligned)):
            return precessing if len(precessing) else aligned
        precessing = precessing[snrs > aligned_snrs.max()]
        turns = np.argsort(np.append(np.arange(len(precessing)), np.arange(len(aligned))), kind="stable")
        return np.append(precessing, aligned)[turns[:count]]
