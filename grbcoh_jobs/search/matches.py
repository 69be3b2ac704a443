"""The templates of a bank that match one signal best."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache

import numpy as np

from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import folded_spectrum, inverse_fft
from grbcoh_jobs.search.filtering.filters import Filters, NoiseTables
from grbcoh_jobs.search.filtering.ratios import RatioGrid, knot_interpolation, ratio_grid, whole_band_grid
from grbcoh_jobs.search.filtering.references import Band, Group, GroupedBank, Reference
from grbcoh_jobs.search.filtering.series import Places
from grbcoh_jobs.search.ranking.harmonics import best_orientations
from grbcoh_jobs.search.trials import Stretches, Trials
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

# A match depends only on the difference between two chirps, so they may wrap around in so short a transform. A first
# look has half of that, and the low band alone.
FOLDED_S, FIRST_LOOK_RATE_HZ, TAPER_HZ = 2, 512, 24
# The first look is good to a few percent, so this many times as many of its best get a second.
SECOND_LOOKS = 3
# About this many templates are tried at first; and then, a few times over, those nearest in phase to the best so far.
SPREAD, CLIMBS, LEADERS, NEIGHBOURS = 1000, 3, 8, 80
# Phases are compared at frequencies that each stand for an equal share of an inspiral's squared SNR.
PHASE_POINTS = 16


@lru_cache(maxsize=1024)
def _reference_spectrum(reference: Reference) -> np.ndarray:
    return reference.waveform(8).values[:: 8 // FOLDED_S].copy()


class SignalMatcher:
    """In one detector's noise. Windows are in that detector's own time."""

    def __init__(self, whitener: Whitener) -> None:
        self._whitener, self._noise, self._coordinates_of = whitener, NoiseTables([whitener]), cache(self._phase_maps)

    def _grid(self, band: Band, is_first_look: bool) -> RatioGrid:
        if is_first_look:
            return ratio_grid(band, FOLDED_S // 2, FIRST_LOOK_RATE_HZ, TAPER_HZ)
        return whole_band_grid(band, FOLDED_S, self._whitener.rate_hz // 2)

    def _powers(self, spectrum: np.ndarray, window_s: float, group: Group, is_first_look: bool) -> np.ndarray:
        """Each template's greatest squared SNR, in a unit that is the same for all; shaped (template,)."""
        grid, reference = self._grid(group.reference.band, is_first_look), _reference_spectrum(group.reference)
        step, powers = FOLDED_S // grid.length_s, np.empty(len(group), np.float32)
        inverse_asd = self._whitener.inverse_asd(8)[:: 8 // FOLDED_S]
        signal, chirp, weights = (
            padded_slice(each[::step], grid.first_bin, grid.bins) for each in (spectrum, reference, inverse_asd)
        )
        chirp *= weights
        fft, samples = inverse_fft(2 * grid.bins).plan, round(2 * grid.bins * window_s / grid.length_s)
        C.best_overlaps(group.tracks, grid.layout, fft, signal * chirp.conj(), np.abs(chirp) ** 2, samples, powers)
        return powers

    @cached_property
    def _phase_hz(self) -> np.ndarray:
        below = np.cumsum(self._whitener.inspiral_weights(8), dtype=float)
        return np.searchsorted(below, (np.arange(PHASE_POINTS) + 0.5) / PHASE_POINTS * below[-1]) / 8

    def _phase_maps(self, band: Band) -> np.ndarray:
        """From cycles at the band's knots to those at `_phase_hz`, less what a shift in time and phase explains."""
        first, weights = knot_interpolation(band.knots_hz, self._phase_hz)
        matrix = np.zeros((len(band.knots_hz), PHASE_POINTS))
        matrix[first + np.arange(4)[:, None], np.arange(PHASE_POINTS)] = weights
        free = np.linalg.qr(np.vander(self._phase_hz, 2))[0]
        return matrix - matrix @ free @ free.T

    def _coordinates(self, group: Group) -> np.ndarray:
        band, matrix = group.reference.band, self._coordinates_of(group.reference.band)
        of_reference = (band.cycles(group.reference.series) @ matrix).astype(np.float32)
        return of_reference - group.cycles @ matrix.astype(np.float32)

    def _climbed(self, spectrum: np.ndarray, window_s: float, groups: Sequence[Group], count: int) -> list[Group]:
        """The best by the first look."""
        starts = np.cumsum([0, *map(len, groups)])

        def in_groups(rows: np.ndarray) -> list[Group]:
            bounds = np.searchsorted(rows, starts)
            return [groups[n][rows[bounds[n] : bounds[n + 1]] - starts[n]] for n in np.flatnonzero(np.diff(bounds))]

        def look_at(rows: np.ndarray) -> None:
            if len(rows := np.unique(rows[powers[rows] < 0])):
                powers[rows] = np.concatenate(
                    [self._powers(spectrum, window_s, each, True) for each in in_groups(rows)]
                )

        def best(number: int) -> np.ndarray:
            tried = np.flatnonzero(powers >= 0)
            return tried[np.argsort(-powers[tried], kind="stable")[:number]]

        powers, led = np.full(starts[-1], -1, np.float32), np.zeros(0, int)
        look_at(np.arange(0, len(powers), len(powers) // SPREAD or 1))
        if len(powers) >= 2 * SPREAD:
            places = np.concatenate([*map(self._coordinates, groups)])
            places -= places[best(1)]
            squares = np.einsum("nk,nk->n", places, places)
            for _ in range(CLIMBS):
                leaders, led = np.setdiff1d(best(LEADERS), led), np.append(led, best(LEADERS))
                look_at(np.argpartition(squares - 2 * places[leaders] @ places.T, NEIGHBOURS)[:, :NEIGHBOURS].ravel())
        return in_groups(np.sort(best(count)))

    def _oriented_snrs(self, whitened: TimeSeries, window: Trials, groups: Sequence[Group]) -> Iterator[np.ndarray]:
        """Each template's greatest SNR, with all its harmonics if it precesses; a group (template,) at a time."""
        filters = Filters(Stretches.of([([whitened], window)]), self._noise, np.zeros(1))
        lags = np.arange(round(window.duration_s * filters.references.rate_hz * C.UPSAMPLING))
        for group in groups:
            filters.load(group.reference)
            series, at_start, rows = filters.series(group), np.zeros((len(group), 1), int), np.arange(len(group))
            snrs = np.abs(series.snr_before(Places(rows, at_start, at_start + len(lags)), lags))
            if group.precesses:
                at_peaks = Places(rows, at_start, len(lags) - snrs.argmax(axis=2))
                yield np.sqrt(best_orientations(series, at_peaks, at_start + 1.0, at_start, 0)["power"])
            else:
                yield snrs.max(axis=(1, 2))

    def best(self, whitened: TimeSeries, window: Trials, bank: GroupedBank, count: int) -> np.ndarray:
        """The templates with the greatest SNR in the window, best first.

        Precessing ones pay for their freedom, so they come only if they beat all that are aligned, and in turn with
        those.
        """
        spectrum = folded_spectrum(whitened.samples, FOLDED_S * whitened.rate_hz, whitened.index(window.start_gps))
        kinds = [[each for each in bank.groups if each.precesses == kind] for kind in (False, True)]

        def ranked(groups: Sequence[Group]) -> tuple[np.ndarray, np.ndarray]:
            groups = self._climbed(spectrum, window.duration_s, groups, SECOND_LOOKS * count)
            by_overlaps = (self._powers(spectrum, window.duration_s, each, False) for each in groups)
            scores = np.concatenate([*(self._oriented_snrs(whitened, window, groups) if kinds[1] else by_overlaps)])
            order = np.argsort(-scores, kind="stable")[:count]
            return GroupedBank([*groups]).templates[order], scores[order]

        if not all(kinds):
            return ranked(bank.groups)[0]
        (aligned, aligned_snrs), (precessing, snrs) = map(ranked, kinds)
        precessing = precessing[snrs > aligned_snrs.max()]
        turns = np.argsort(np.append(np.arange(len(precessing)), np.arange(len(aligned))), kind="stable")
        return np.append(precessing, aligned)[turns[:count]]
