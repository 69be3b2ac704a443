"""The three coherent chi-squared tests.

Each gives, in each detector, the SNRs of test waveforms less what the trigger's own template predicts for them,
scaled to unit variance. These residuals are projected on the trigger's signal basis just as its SNRs are.
They are taken at the trigger-grid sample nearest to the arrival time, so one set serves every slide and sky point.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.search import statistics
from grbcoh_jobs.search.bank_test import BankTestTemplates
from grbcoh_jobs.search.series import Places, TemplateSeries
from grbcoh_jobs.settings import SearchSettings

# A test waveform this like the template leaves a residual of rounding errors, and is dropped.
MAX_SQUARED_OVERLAP = 0.99

Test = Callable[[np.ndarray, np.ndarray, np.ndarray, ArrayLike], np.ndarray]


def _reduced_chisq(basis: np.ndarray, residuals: np.ndarray, terms: ArrayLike) -> np.ndarray:
    """Chi-squared per degree of freedom; 0 for a test that is left without terms."""
    return statistics.coherent_power(basis, residuals) / np.maximum(statistics.degrees_of_freedom(basis) * terms, 1)


def _orthogonal_chisq(basis: np.ndarray, test_snr: np.ndarray, snr: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """From those test waveforms that differ from the template. Arrays are shaped (trigger, detector, test)."""
    squared = overlaps.real**2 + overlaps.imag**2
    is_distinct = np.all(squared < MAX_SQUARED_OVERLAP, axis=1, keepdims=True)
    residuals = (test_snr - overlaps * snr) / np.sqrt(np.where(is_distinct, 1 - squared, np.inf))
    return _reduced_chisq(basis, residuals, is_distinct.sum(axis=(1, 2)))


def _for_each_template(places: Places, compute: Callable[[int], np.ndarray]) -> np.ndarray:
    """``compute`` gives a row for each detector."""
    distinct, index = np.unique(places.templates, return_inverse=True)
    return np.array([*map(compute, distinct.tolist())])[index.reshape(places.templates.shape), places.detectors]


class ChisqTests:
    """Reduced chi-squared values for triggers of the templates of ``series``.

    Each test takes the triggers' ``trials`` and ``samples``, both shaped (trigger, detector), their basis, and their
    templates' places in the group.
    """

    def __init__(self, series: TemplateSeries, bank_tests: BankTestTemplates, settings: SearchSettings) -> None:
        self._series, self._bank_tests, self._settings = series, bank_tests, settings
        self._test_snrs: dict[tuple[int, int, int], np.ndarray] = {}

    def frequency_bins(
        self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray, templates: ArrayLike = 0
    ) -> np.ndarray:
        """Bins hold equal power in each detector's own noise, so the distribution is exact for unlike detectors."""
        return self.frequency_bins_in_each(trials, samples, basis, templates)[0]

    def frequency_bins_in_each(
        self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray, templates: ArrayLike = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, and each detector's own."""
        residuals = self._series.bin_residuals(Places(templates, trials, samples))
        own = np.mean(residuals.real**2 + residuals.imag**2, axis=-1, dtype=float) / 2
        return _reduced_chisq(basis, residuals, residuals.shape[-1]), own

    def autocorrelation(
        self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray, templates: ArrayLike = 0
    ) -> np.ndarray:
        settings, places = self._settings, Places(templates, trials, samples)
        lags = np.round(
            np.arange(settings.auto_chisq_points + 1) * settings.auto_chisq_step_s * settings.trigger_rate_hz
        )
        snr = self._series.snr_before(places, lags)
        expected = _for_each_template(places, lambda template: self._series.autocorrelation(template, lags))
        return _orthogonal_chisq(basis, snr, snr[..., :1], expected)

    def template_bank(
        self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray, templates: ArrayLike = 0
    ) -> np.ndarray:
        if not len(self._bank_tests):
            return np.zeros(len(trials))
        series, places, rate_hz = self._series, Places(templates, trials, samples), self._settings.trigger_rate_hz
        keys = [
            *zip(
                np.tile(places.detectors, len(trials)).tolist(),
                trials.ravel().tolist(),
                samples.ravel().tolist(),
                strict=True,
            )
        ]
        # In this order, neighbours use the same filters.
        for detector, trial, sample in sorted(set(keys) - self._test_snrs.keys(), key=lambda key: (key[0], key[2] % 2)):
            self._test_snrs[detector, trial, sample] = self._bank_tests.snrs(
                series.references, detector, trial, sample / rate_hz
            )
        test_snr = np.array([self._test_snrs[key] for key in keys]).reshape(*trials.shape, -1)
        overlaps = _for_each_template(
            places, lambda each: self._bank_tests.overlaps(series.group, each, series.sigma(each))
        )
        return _orthogonal_chisq(basis, test_snr, series.snr_before(places, np.zeros(1, int)), overlaps)
