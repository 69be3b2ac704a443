"""The test waveforms of the template-bank chi-squared, which all templates of a search share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from grbcoh_jobs.bank.waveforms import last_seconds, smooth_step
from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import aligned_zeros
from grbcoh_jobs.search.filtering.filter import ReferenceFilter, data_weights
from grbcoh_jobs.search.filtering.holes import CELL_EDGES_HZ, Holes, cell_shares
from grbcoh_jobs.search.filtering.ratios import RatioGrid, whole_band_grid
from grbcoh_jobs.search.filtering.references import Band, Group, Reference
from grbcoh_jobs.strain.series import padded_slice
from grbcoh_jobs.strain.whitening import FILTER_PAD_S, Whitener

# Only the last seconds of a bank-test template are used, so a short filter around a trigger gives its SNR.
TEST_TEMPLATE_S = 5
TEST_WINDOW_S = 16
# What a template does earlier than this has no overlap with them, and would wrap around in the window.
TEMPLATE_FADE_S = 10, 12
# The share of a test waveform's power that may be cut from each end of its filter.
END_POWER = 2e-5


class BankTestTemplates:
    def __init__(self, templates: np.ndarray, whiteners: Sequence[Whitener], f_high_hz: float) -> None:
        self._templates, self._whiteners, self._f_high_hz = templates, whiteners, f_high_hz
        self._filters = lru_cache(maxsize=4 * len(whiteners))(self._make_filters)
        self._reference = lru_cache(maxsize=8)(self._weighted_reference)
        self._tests_on_grid = lru_cache(maxsize=8)(lambda band: self._on_grid(self._tests, band))

    def __len__(self) -> int:
        return len(self._templates)

    @cached_property
    def _tests(self) -> np.ndarray:
        """Their spectra, at multiples of ``1 / TEST_WINDOW_S`` Hz; shaped (test, bin)."""
        return np.array([last_seconds(row, TEST_TEMPLATE_S, TEST_WINDOW_S, self._f_high_hz) for row in self._templates])

    @cached_property
    def _inverse_psds(self) -> np.ndarray:
        """Shaped (detector, bin)."""
        return np.array([each.inverse_asd(TEST_WINDOW_S)[: self._tests.shape[1]] ** 2 for each in self._whiteners])

    @cached_property
    def _sigma(self) -> np.ndarray:
        """Their norms, shaped (detector, test)."""
        return np.sqrt(4 / TEST_WINDOW_S * self._inverse_psds @ np.abs(self._tests.T) ** 2)

    @cached_property
    def _tracks(self) -> tuple[np.ndarray, np.ndarray]:
        """Times before the merger (test, edge of a cell), and shares of power (detector, test, cell)."""
        hz, leads_s = np.arange(self._tests.shape[1]) / TEST_WINDOW_S, []
        for test in self._tests:
            steps = test[1:] * test[:-1].conj()
            heard = np.flatnonzero(np.abs(steps) > 1e-8 * np.abs(steps).max())
            at_steps_s = np.angle(steps[heard]) * TEST_WINDOW_S / (2 * np.pi)
            leads_s.append(np.interp(CELL_EDGES_HZ, hz[heard] + hz[1] / 2, at_steps_s))
        return np.array(leads_s, np.float32), cell_shares(hz, self._inverse_psds[:, None] * np.abs(self._tests) ** 2)

    def counted_shares(self, holes: Holes, trials: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """What the holes leave of each, for times shaped (trigger, detector); shaped (trigger, detector, test)."""
        (leads_s, shares), counted = self._tracks, np.empty((*trials.shape, len(self)), np.float32)
        for detector, test in np.ndindex(counted.shape[1:]):
            chirp = leads_s[test], shares[detector, test], detector
            counted[:, detector, test] = holes.counted_shares(*chirp, trials[:, detector], times_s[:, detector])
        return counted

    def frequencies_hz(self, band: Band) -> np.ndarray:
        return self._grid(band).frequencies_hz

    def _grid(self, band: Band) -> RatioGrid:
        return whole_band_grid(band, TEST_WINDOW_S, self._whiteners[0].rate_hz // 2)

    def _on_grid(self, spectra: np.ndarray, band: Band) -> np.ndarray:
        """From (row, bin) to (row, real or imaginary, bin of the band's grid), as the kernel takes them."""
        grid = self._grid(band)
        parts = aligned_zeros(len(spectra) * grid.bins).view(np.float32).reshape(-1, 2, grid.bins)
        for (real, imaginary), spectrum in zip(parts, spectra, strict=True):
            values = padded_slice(spectrum, grid.first_bin, grid.bins)
            real[:], imaginary[:] = values.real, values.imag
        return parts

    def _weighted_reference(self, reference: Reference) -> np.ndarray:
        """Conjugated, over each detector's PSD, and shaped as by `_on_grid`."""
        values = padded_slice(reference.waveform(TEST_WINDOW_S).values, 0, self._tests.shape[1])
        knots_hz, (whole_s, gone_s) = reference.band.knots_hz, TEMPLATE_FADE_S
        delays_s = np.interp(
            np.arange(len(values)) / TEST_WINDOW_S, (knots_hz[1:] + knots_hz[:-1]) / 2, reference.delays_s
        )
        fade = smooth_step((gone_s - delays_s) / (gone_s - whole_s))
        return self._on_grid(values.conj() * fade * self._inverse_psds, reference.band)

    def overlaps(self, group: Group, template: int, sigma: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """Each test waveform's SNR for a signal of SNR 1 that matches a template; shaped (detector, test).

        ``factors`` multiply the signal's spectrum, at `frequencies_hz`.
        """
        band, weights = group.reference.band, self._reference(group.reference)
        if factors is not None:
            product = (weights[:, 0] + 1j * weights[:, 1]) * factors.conj()
            weights = np.stack([product.real, product.imag], axis=1)
        scratch = aligned_zeros((len(weights) + 2) * weights.shape[-1], np.empty).view(np.float32)
        sums, tests = np.empty(self._sigma.shape, np.complex64), self._tests_on_grid(band)
        C.ratio_overlaps(
            group.tracks, self._grid(band).layout, template, len(weights), weights, len(tests), tests, scratch, sums
        )
        return 4 / TEST_WINDOW_S * sums.conj() / (sigma[:, None] * self._sigma)

    def _make_filters(self, detector: int, advance_samples: float) -> tuple[np.ndarray, int]:
        """Taps for whitened strain, shaped (2 * test, tap), real and imaginary in turn; and the first's sample from the
        trigger.
        """
        whitener = self._whiteners[detector]
        size, lead = TEST_WINDOW_S * whitener.rate_hz, (TEST_WINDOW_S - FILTER_PAD_S) * whitener.rate_hz
        weights = data_weights(whitener, TEST_WINDOW_S, advance_samples)[: self._tests.shape[1]]
        taps = np.roll(np.fft.fft(self._tests.conj() * weights, size), lead, axis=1) / self._sigma[detector, :, None]
        energies = np.cumsum(np.abs(taps) ** 2, axis=1, dtype=float)
        shares = energies / energies[:, -1:]
        (kept,) = np.nonzero((shares.max(axis=0) > END_POWER) & (shares.min(axis=0) < 1 - END_POWER))
        taps = taps[:, kept[0] : kept[-1] + 1]
        return np.stack([taps.real, taps.imag], axis=1).reshape(-1, len(kept)).astype(np.float32), int(kept[0]) - lead

    def snrs(self, references: ReferenceFilter, detector: int, stretch: int, time_s: float) -> np.ndarray:
        """Their complex SNRs for a merger ``time_s`` into a stretch, shaped (test,)."""
        stretches = references.stretches
        excerpt, trial = int(stretches.excerpts[stretch]), int(stretches.places[stretch])
        sample, fraction = references.position(detector, excerpt, trial * stretches.duration_s + time_s)
        taps, first = self._filters(detector, round(fraction, 6))
        strain = stretches.samples(excerpt, detector, sample + first, taps.shape[1])
        return (taps @ strain.astype(np.float32, copy=False)).view(np.complex64)
