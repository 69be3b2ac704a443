"""Templates' exact SNRs, from short filters on their reference's series. Samples count on the trigger grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft
from grbcoh_jobs.search.filtering.filter import ReferenceFilter
from grbcoh_jobs.search.filtering.holes import CELLS_HZ, lead_tables
from grbcoh_jobs.search.filtering.interpolation import interpolation_taps
from grbcoh_jobs.search.filtering.ratios import BandPower, whole_band_grid
from grbcoh_jobs.search.filtering.references import Band, Group
from grbcoh_jobs.strain.whitening import Whitener

# A template's filter, and the edges of its frequency bins, fit in this much of the series.
SEGMENT_S = 4
# The share of a template's power that its filter may leave out, for a rough SNR and for an exact one.
# The SNR's error is about its root.
TAIL_POWERS = np.array([5e-4, 1e-6], np.float32)
ENVELOPE_HZ = 16


class SeriesTables:
    """What the exact filters need of one band in one network's noise."""

    def __init__(self, band: Band, whiteners: Sequence[Whitener]) -> None:
        self.rate_hz, self.power = whiteners[0].rate_hz // 2, BandPower(band, whiteners)
        self.grid = whole_band_grid(band, SEGMENT_S, self.rate_hz)
        self.powers = self.power.on(self.grid).astype(np.float32)
        shares = np.max(self.powers / self.powers.sum(axis=1, keepdims=True), axis=0)
        width = ENVELOPE_HZ * SEGMENT_S
        envelope = np.lib.stride_tricks.sliding_window_view(np.pad(shares, width // 2), width + 1).max(axis=1)
        self.tail_weights = np.convolve(np.sqrt(envelope), np.hanning(width + 1) * 2 / width, "same").astype(np.float32)
        # Most accurate where an inspiral's power lies.
        hz, power = self.grid.frequencies_hz[::SEGMENT_S], envelope[::SEGMENT_S] / envelope.max() + 1e-3
        in_band, fractions = (band.knots_hz[0] <= hz) & (hz <= band.high_hz), np.arange(0, 1, 1 / C.UPSAMPLING)
        self.upsampling = np.zeros((2, C.UPSAMPLING, C.UPSAMPLING_TAPS), np.complex64)
        for taps, count in zip(self.upsampling, (C.ROUGH_UPSAMPLING_TAPS, C.UPSAMPLING_TAPS), strict=True):
            taps[:, :count] = interpolation_taps(fractions, count, hz[in_band] / self.rate_hz, power[in_band])
        self.lag_phases = lru_cache(maxsize=2)(self._lag_phases)

    def _lag_phases(self, lags: tuple[int, ...]) -> np.ndarray:
        lags_s = np.array(lags) / (self.rate_hz * C.UPSAMPLING)
        return np.exp(-2j * np.pi * np.outer(self.grid.frequencies_hz, lags_s)).astype(np.complex64).view(np.float32)


class Workspace:
    """The kernels' scratch memory, for one search at a time."""

    def __init__(self, rate_hz: int) -> None:
        self.shape = aligned_zeros(C.shape_bytes() // 8 + 1).view(np.uint8)
        self.segment_keys = np.zeros(C.CACHED_SEGMENTS, np.int64)
        self.segment_spectra = aligned_zeros(C.CACHED_SEGMENTS * SEGMENT_S * rate_hz).view(np.float32)

    def forget_series(self) -> None:
        self.segment_keys[:] = -1


@dataclass(frozen=True)
class TemplateSeries:
    """For some templates of the reference that ``references`` now holds. They are named by their place in ``group``."""

    group: Group
    references: ReferenceFilter
    tables: SeriesTables
    workspace: Workspace
    chisq_bins: int = 2

    @cached_property
    def layout(self) -> Any:
        tables, series = self.tables, self.references.series
        # The frequency bins read a segment around the nearest eighth of one.
        starts, reach = self.references.trial_starts, tables.grid.bins * 9 // 16 + 1
        holes, leads = self.references.holes, lead_tables(self.group.reference.band)
        return C.Filter(
            tracks=self.group.tracks,
            grid=tables.grid.layout,
            fft=inverse_fft(tables.grid.bins).plan,
            series=series,
            trial_starts=starts,
            first_sample=C.UPSAMPLING * (reach - int(starts.min())),
            end_sample=C.UPSAMPLING * (series.shape[1] - int(starts.max()) - reach),
            powers=tables.powers,
            tail_weights=tables.tail_weights,
            upsampling=tables.upsampling,
            holes=holes.layout,
            reference_leads_s=holes.reference_leads_s,
            slope_knots=leads.knots,
            slope_weights=leads.weights,
            shape=self.workspace.shape,
            segment_keys=self.workspace.segment_keys,
            segment_spectra=self.workspace.segment_spectra,
            edge_count=self.chisq_bins - 1,
            detectors=len(series),
            series_length=series.shape[1],
            tail_powers=TAIL_POWERS,
        )

    def powers(self, template: int) -> np.ndarray:
        """Each frequency's part of a template's squared norm; shaped (detector, bin)."""
        real, imaginary = self.tables.grid.ratio(self.group, template)
        return (real**2 + imaginary**2) * self.tables.powers

    def sigma(self, template: int) -> np.ndarray:
        """A template's norm, shaped (detector,)."""
        return np.sqrt(self.powers(template).sum(axis=1, dtype=float))

    def autocorrelation(self, template: int, lags: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """A matching signal's SNR at each lag before its peak, over that at the peak; shaped (detector, lag).

        With ``factors`` on its spectrum, the SNRs and the peak's are still normalised as without.
        """
        powers, phases = self.powers(template), self.tables.lag_phases(tuple(lags.tolist()))
        sums = (
            (powers @ phases).view(np.complex64) if factors is None else (powers * factors) @ phases.view(np.complex64)
        )
        return sums / powers.sum(axis=1, dtype=float, keepdims=True)

    def shares_before(self, places: Places, lags: np.ndarray) -> np.ndarray:
        """Eq. (2): the shares of their squared norms that those SNRs are normalised by; shaped like the SNRs."""
        shares = np.ones((*places.trials.shape, len(lags)), np.float32)
        if self.references.holes.any_in_reach:
            columns = places.templates, places.trials, places.samples
            C.shares_before(self.layout, len(shares), *columns, len(lags), lags.astype(np.int64), shares)
        return shares

    def factors(self, places: Places, place: int, detector: int, frequencies_hz: np.ndarray) -> np.ndarray:
        """The complex factors that the holes put on a matching signal's spectrum; shaped like ``frequencies_hz``."""
        in_cells, at = np.empty(len(CELLS_HZ), np.complex64), (place, detector)
        C.cell_factors(self.layout, places.templates[at], detector, places.trials[at], places.samples[at], in_cells)
        return np.interp(frequencies_hz, CELLS_HZ, in_cells).astype(np.complex64)

    def snr_before(self, places: Places, lags: np.ndarray) -> np.ndarray:
        """Eq. (1): complex SNR at ascending lags before each place; shaped (place, detector, lag)."""
        snr = np.empty((*places.trials.shape, len(lags)), np.complex64)
        columns = places.templates, len(places.detectors), places.detectors, places.trials, places.samples
        C.snr_before(self.layout, len(snr), *columns, len(lags), lags.astype(np.int64), snr)
        return snr

    def snr_at(self, detector: int, trials: ArrayLike, samples: ArrayLike) -> np.ndarray:
        """One detector's complex SNR for the first template; the other arguments broadcast."""
        trials, samples = np.broadcast_arrays(trials, samples)
        places = Places(0, trials.reshape(-1, 1), samples.reshape(-1, 1), [detector])
        return self.snr_before(places, np.zeros(1, int)).reshape(samples.shape)

    def bin_residuals(self, places: Places) -> np.ndarray:
        """For places in every detector: independent residuals of unit variance, shaped (place, detector, bins - 1)."""
        residuals = np.empty((*places.trials.shape, self.chisq_bins - 1), np.complex64)
        columns = places.templates, places.trials, places.samples
        C.bin_residuals(self.layout, len(residuals), *columns, residuals)
        return residuals


class Places:
    """Where SNRs are wanted. ``trials`` and ``samples`` are shaped (place, detector); by default, for all detectors.

    ``templates`` are given for all places, for each, or for each and each detector.
    Places of one template should be neighbours, or its filter is made again for each.
    """

    def __init__(
        self, templates: ArrayLike, trials: np.ndarray, samples: np.ndarray, detectors: ArrayLike | None = None
    ) -> None:
        self.trials, self.samples = np.ascontiguousarray(trials, np.int64), np.ascontiguousarray(samples, np.int64)
        self.templates = np.broadcast_to(np.transpose(templates), trials.T.shape).T.astype(np.int64, order="C")
        self.detectors = np.array(range(trials.shape[1]) if detectors is None else detectors, np.int64)
