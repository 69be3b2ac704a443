"""The three coherent chi-squared tests.

Each gives, in each detector, the SNRs of test waveforms less what the trigger's own template predicts for them,
scaled to unit variance. These residuals are projected on the trigger's signal basis just as its SNRs are.
They are taken at the trigger-grid sample nearest to the arrival time, so one set serves every slide and sky point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from grbcoh_jobs.bank.waveforms import Waveform, last_seconds
from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.filter import FILTER_PAD_S, DetectorFilter
from grbcoh_jobs.search.profile import PowerProfile
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.whitening import Whitener

# Only the last seconds of a bank-test template are used, so one short FFT around a trigger gives its SNR.
TEST_TEMPLATE_S = 5
TEST_WINDOW_S = 16
# A test waveform this like the template leaves a residual of rounding errors, and is dropped.
MAX_SQUARED_OVERLAP = 0.99
# Keeps the covariance of very narrow bins positive in single precision.
ROUNDING_VARIANCE = 1e-5


class BankTestTemplates:
    """The test waveforms of the template-bank chi-squared, which all templates of a search share."""

    def __init__(self, templates: np.ndarray, whiteners: Sequence[Whitener], f_high_hz: float) -> None:
        self._templates, self._whiteners, self._f_high_hz = templates, whiteners, f_high_hz
        self._by_length: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._templates)

    def _sampled(self, length_s: int) -> tuple[np.ndarray, np.ndarray]:
        """The conjugated waveforms, and the detectors' inverse PSDs at the same frequencies."""
        if length_s not in self._by_length:
            tests = np.array([last_seconds(row, TEST_TEMPLATE_S, length_s, self._f_high_hz) for row in self._templates])
            weights = np.array([each.inverse_asd(length_s)[: tests.shape[1]] ** 2 for each in self._whiteners])
            self._by_length[length_s] = tests.conj(), weights
        return self._by_length[length_s]

    @cached_property
    def _sigma(self) -> np.ndarray:
        tests, weights = self._sampled(TEST_WINDOW_S)
        return np.sqrt(4 / TEST_WINDOW_S * weights @ np.abs(tests.T) ** 2)

    def overlaps(self, waveform: Waveform, sigma: np.ndarray, template_s: float) -> np.ndarray:
        """Each test waveform's SNR for a signal of SNR 1 that matches the template; shaped (detector, test)."""
        length_s = waveform.length_s  # halved while the two waveforms' correlation still fits without wrapping
        while length_s % 32 == 0 and length_s / 2 >= max(template_s + 2 * FILTER_PAD_S, TEST_WINDOW_S):
            length_s //= 2
        tests, weights = self._sampled(length_s)
        values = waveform.values[:: waveform.length_s // length_s]
        products = (values * weights[:, : len(values)]) @ tests[:, : len(values)].T
        return 4 / length_s * products / (sigma[:, None] * self._sigma)

    def snrs(self, detector: int, filtered: DetectorFilter, trial: int, sample: int) -> np.ndarray:
        tests, _ = self._sampled(TEST_WINDOW_S)
        lead_s = TEST_WINDOW_S - FILTER_PAD_S
        spectrum = filtered.data.spectrum(filtered.time_s(trial, sample) - lead_s, TEST_WINDOW_S)
        return tests @ (spectrum[: tests.shape[1]] * self._advance) / self._sigma[detector]

    @cached_property
    def _advance(self) -> np.ndarray:
        bins = np.arange(int(self._f_high_hz * TEST_WINDOW_S))
        return np.exp(-2j * np.pi * bins * FILTER_PAD_S / TEST_WINDOW_S).astype(np.complex64)


def _orthogonal_part(test_snr: np.ndarray, snr: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Residuals, shaped (trigger, detector, test), of those test waveforms that differ from the template."""
    distinct = np.all(np.abs(overlaps) ** 2 < MAX_SQUARED_OVERLAP, axis=0)
    overlaps = overlaps[:, distinct]
    return (test_snr[..., distinct] - overlaps * snr[..., None]) / np.sqrt(1 - np.abs(overlaps) ** 2)


def _reduced_chisq(basis: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Chi-squared per degree of freedom; 0 for a test that is left without terms."""
    freedom = statistics.degrees_of_freedom(basis) * residuals.shape[-1]
    return statistics.coherent_power(basis, residuals) / np.maximum(freedom, 1)


class ChisqTests:
    """Reduced chi-squared values for the triggers of the template that the filters now hold.

    Each test takes the triggers' ``trials`` and ``samples``, both shaped (trigger, detector), and their basis.
    """

    def __init__(
        self,
        filters: Sequence[DetectorFilter],
        waveform: Waveform,
        profile: PowerProfile,
        template_s: float,
        bank_tests: BankTestTemplates,
        settings: SearchSettings,
    ) -> None:
        self._filters, self._waveform, self._profile, self._template_s = filters, waveform, profile, template_s
        self._bank_tests, self._settings = bank_tests, settings
        self._known: dict[tuple[str, int, int, int], np.ndarray] = {}

    def _snr(self, trials: np.ndarray, samples: np.ndarray, lags: np.ndarray) -> np.ndarray:
        by_detector = zip(self._filters, trials.T, samples.T, strict=True)
        return np.stack([each.snr_at(trial[:, None], at[:, None] + lags) for each, trial, at in by_detector], axis=1)

    def _each_time_once(
        self, test: str, compute: Callable[[int, int, int], np.ndarray], trials: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        rows = []
        for trigger_trials, trigger_samples in zip(trials.tolist(), samples.tolist(), strict=True):
            for detector, (trial, sample) in enumerate(zip(trigger_trials, trigger_samples, strict=True)):
                key = test, detector, trial, sample
                if key not in self._known:
                    self._known[key] = compute(detector, trial, sample)
                rows.append(self._known[key])
        return np.array(rows).reshape(*trials.shape, -1)

    @cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Edges, the share of a signal's SNR from below each, and the matrix that makes the residuals independent."""
        edges_hz, shares, covariance = self._profile.equal_power_edges(self._settings.chisq_bins)
        covariance += ROUNDING_VARIANCE * np.eye(shares.shape[1]) - shares[:, :, None] * shares[:, None, :]
        return edges_hz, shares, np.linalg.inv(np.linalg.cholesky(covariance))

    def frequency_bins(self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Bins hold equal power in each detector's own noise, so the distribution is exact for unlike detectors."""
        edges_hz, shares, decorrelate = self._bins

        def snrs_below(detector: int, trial: int, sample: int) -> np.ndarray:
            return self._filters[detector].snrs_below(trial, sample, edges_hz[detector])

        snr = self._snr(trials, samples, np.zeros(1, int))
        excess = self._each_time_once("bins", snrs_below, trials, samples) - shares * snr
        return _reduced_chisq(basis, np.einsum("dij,ndj->ndi", decorrelate, excess))

    @cached_property
    def _autocorrelation(self) -> tuple[np.ndarray, np.ndarray]:
        rate_hz, step_s = self._settings.trigger_rate_hz, self._settings.auto_chisq_step_s
        lags = -np.round(np.arange(self._settings.auto_chisq_points + 1) * step_s * rate_hz).astype(int)
        return lags, self._profile.autocorrelation(tuple(lags / rate_hz))

    def autocorrelation(self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray) -> np.ndarray:
        lags, expected = self._autocorrelation
        snr = self._snr(trials, samples, lags)
        residuals = _orthogonal_part(snr, snr[..., 0], expected)
        return _reduced_chisq(basis, residuals)

    @cached_property
    def _bank_overlaps(self) -> np.ndarray:
        return self._bank_tests.overlaps(self._waveform, self._profile.sigma, self._template_s)

    def template_bank(self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray) -> np.ndarray:
        if not len(self._bank_tests):
            return np.zeros(len(trials))

        def test_snrs(detector: int, trial: int, sample: int) -> np.ndarray:
            return self._bank_tests.snrs(detector, self._filters[detector], trial, sample)

        snr = self._snr(trials, samples, np.zeros(1, int))[..., 0]
        residuals = _orthogonal_part(self._each_time_once("bank", test_snrs, trials, samples), snr, self._bank_overlaps)
        return _reduced_chisq(basis, residuals)
