"""The templates of a bank that match one signal best."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.filters import Filters, NoiseTables
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.filtering.series import Places
from grbcoh_jobs.search.prefilter.scan import BlockLayout, Scanner
from grbcoh_jobs.search.ranking.harmonics import best_orientations
from grbcoh_jobs.search.ranking.peaks import CELLS_PER_S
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
        self._noise = NoiseTables([whitener])

    def _scanned_powers(self, filters: Filters, bank: GroupedBank) -> Iterator[np.ndarray]:
        """Each template's greatest squared SNR, roughly; a batch (template,) at a time."""
        cells = range(round(filters.stretches.duration_s * CELLS_PER_S))
        scanner = Scanner(filters.stretches, BlockLayout.covering(cells, 0), FULL_SCALE)
        scratch = scanner.maps(1)
        for group in bank.groups:
            filters.load(group.reference)
            scanner.load(filters)
            for scanned in map(scanner.ratios, group.batches(BATCH)):
                loudest = np.empty(len(scanned.ratios), np.float32)
                C.scan_loudest(scanner.layout, len(loudest), scanned.ratios, scanned.midpoint_gains, scratch, loudest)
                yield loudest * scanned.power_scale[:, 0] * scanned.squared_match[:, 0]

    def _promising(self, filters: Filters, bank: GroupedBank) -> GroupedBank:
        large = [group for group in bank.groups if len(group) >= LARGE_GROUP]
        if len(large) < 2:
            return bank
        thinned = [group[np.arange(0, len(group), THINNING)] for group in large]
        powers = np.concatenate([*self._scanned_powers(filters, GroupedBank(thinned))])
        best = np.maximum.reduceat(powers, np.cumsum([0, *map(len, thinned[:-1])]))
        dropped = {group.reference for group, power in zip(large, best, strict=True) if power < NEAR_POWER * best.max()}
        return GroupedBank([group for group in bank.groups if group.reference not in dropped])

    def _exact_snrs(self, filters: Filters, bank: GroupedBank) -> Iterator[np.ndarray]:
        """Each template's greatest SNR; a group (template,) at a time."""
        lags = np.arange(round(filters.stretches.duration_s * filters.references.rate_hz * C.UPSAMPLING))
        for group in bank.groups:
            filters.load(group.reference)
            series = filters.series(group)
            at_start = np.zeros((len(group), 1), int)
            rows = np.arange(len(group))
            snrs = np.abs(series.snr_before(Places(rows, at_start, at_start + len(lags)), lags))
            if group.precesses:
                at_peaks = Places(rows, at_start, len(lags) - snrs.argmax(axis=2))
                yield np.sqrt(best_orientations(series, at_peaks, at_start + 1.0, at_start, 0)["power"])
            else:
                yield snrs.max(axis=(1, 2))

    def _best_of(self, filters: Filters, bank: GroupedBank, count: int) -> tuple[np.ndarray, np.ndarray]:
        def top(scores: Iterator[np.ndarray], number: int) -> tuple[np.ndarray, np.ndarray]:
            joined = np.concatenate([np.zeros(0), *scores])
            order = np.argsort(-joined, kind="stable")[:number]
            return bank.templates[order], joined[order]

        if len(bank.templates) > SECOND_LOOKS * count:
            bank = self._promising(filters, bank)
            bank = bank.only(top(self._scanned_powers(filters, bank), SECOND_LOOKS * count)[0])
        return top(self._exact_snrs(filters, bank), count)

    def best(self, whitened: TimeSeries, window: Trials, bank: GroupedBank, count: int) -> np.ndarray:
        """The templates with the greatest SNR in the window, best first.

        Precessing ones pay for their freedom, so they come only if they beat all that are aligned, and in turn with
        those.
        """
        filters = Filters(Stretches.of([([whitened], window)]), self._noise, np.zeros(1))
        (aligned, aligned_snrs), (precessing, snrs) = (
            self._best_of(filters, GroupedBank([each for each in bank.groups if each.precesses == kind]), count)
            for kind in (False, True)
        )
        if not (len(precessing) and len(aligned)):
            return precessing if len(precessing) else aligned
        precessing = precessing[snrs > aligned_snrs.max()]
        turns = np.argsort(np.append(np.arange(len(precessing)), np.arange(len(aligned))), kind="stable")
        return np.append(precessing, aligned)[turns[:count]]
