"""The three coherent chi-squared tests.

Each gives, in each detector, the SNRs of test waveforms less what the trigger's own template predicts for them,
scaled to unit variance. These residuals are projected on the trigger's signal basis just as its SNRs are.
Where conditioning left holes, the predictions and variances are those of what is left of each waveform.
They are taken at the trigger-grid sample nearest to the arrival time, so one set serves every slide and sky point.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.search.filtering.bank_test import BankTestTemplates
from grbcoh_jobs.search.filtering.series import Places, TemplateSeries
from grbcoh_jobs.search.statistic import chisq
from grbcoh_jobs.settings import SearchSettings

# Holes are followed where they take this much from a detector's SNR; less moves no prediction by as much.
LEAST_LOST_SNR = 0.1
# A test waveform that keeps less than this, against the template's share, has no unit variance there, and is dropped.
LEAST_TEST_SHARE = 0.05
# Keeps the predictions finite for a detector that hears nothing of the template.
TINY_SHARE = 1e-4

Test = Callable[[np.ndarray, np.ndarray, np.ndarray, ArrayLike], np.ndarray]


def _distinct_everywhere(overlaps: np.ndarray) -> np.ndarray:
    """Whether whole waveforms differ from the template in every detector; shaped (trigger, 1, test)."""
    return np.all(chisq.are_distinct(overlaps), axis=1, keepdims=True)


def _with_losses(snr: np.ndarray, shares: np.ndarray) -> list[tuple[int, int]]:
    """The places and detectors at which holes matter, from arrays shaped (place, detector, term)."""
    return [*map(tuple, np.argwhere(np.max(np.abs(snr[..., :1]) * (1 - shares), axis=-1) > LEAST_LOST_SNR).tolist())]


def _predicted(products: np.ndarray, own_product: complex, shares: np.ndarray, own_share: float) -> np.ndarray:
    """Each test's SNR over the template's, from a matching signal's products with them and their shares of Eq. (2).
    Arrays are shaped (test,).
    """
    return products * np.conj(own_product) / (abs(own_product) ** 2 + TINY_SHARE**2) * np.sqrt(own_share / shares)


def _for_each_template(places: Places, compute: Callable[[int], np.ndarray]) -> np.ndarray:
    """``compute`` gives a row for each detector."""
    distinct, index = np.unique(places.templates, return_inverse=True)
    return np.array([*map(compute, distinct.tolist())])[index.reshape(places.templates.shape), places.detectors]


class ChisqTests:
    """Reduced chi-squared values for triggers of the templates of ``series``.

    Each test takes the triggers' ``trials`` and ``samples``, both shaped (trigger, detector), their basis, and their
    templates' places in the group. It returns Eq. (7), shaped (trigger,).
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
        """The same, and each detector's own, shaped (trigger, detector)."""
        residuals = self._series.bin_residuals(Places(templates, trials, samples))
        return chisq.reduced_chisq(basis, residuals, residuals.shape[-1]), chisq.single_chisq(residuals)

    def autocorrelation(
        self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray, templates: ArrayLike = 0
    ) -> np.ndarray:
        settings, places = self._settings, Places(templates, trials, samples)
        lags = np.round(
            np.arange(settings.auto_chisq_points + 1) * settings.auto_chisq_step_s * settings.trigger_rate_hz
        )
        snr = self._series.snr_before(places, lags)
        expected = _for_each_template(places, lambda template: self._series.autocorrelation(template, lags))
        counts, shares = _distinct_everywhere(expected), self._series.shares_before(places, lags)
        for at in _with_losses(snr, shares):
            factors = self._series.factors(places, *at, self._series.tables.grid.frequencies_hz)
            products = self._series.autocorrelation(places.templates[at], lags, factors)[at[1]]
            expected[at] = _predicted(products, products[0], shares[at], shares[at][0])
        return chisq.orthogonal_chisq(basis, snr, snr[..., :1], expected, counts)

    def template_bank(
        self, trials: np.ndarray, samples: np.ndarray, basis: np.ndarray, templates: ArrayLike = 0
    ) -> np.ndarray:
        if not len(self._bank_tests):
            return np.zeros(len(trials))
        series, places, rate_hz = self._series, Places(templates, trials, samples), self._settings.trigger_rate_hz
        detectors = np.broadcast_to(places.detectors, trials.shape)
        keys = [*map(tuple, np.stack([detectors, trials, samples], axis=-1).reshape(-1, 3).tolist())]
        # In this order, neighbours use the same filters.
        for detector, trial, sample in sorted(set(keys) - self._test_snrs.keys(), key=lambda key: (key[0], key[2] % 2)):
            self._test_snrs[detector, trial, sample] = self._bank_tests.snrs(
                series.references, detector, trial, sample / rate_hz
            )
        test_snr = np.array([self._test_snrs[key] for key in keys]).reshape(*trials.shape, -1)
        overlaps = _for_each_template(
            places, lambda each: self._bank_tests.overlaps(series.group, each, series.sigma(each))
        )
        snr, counts = series.snr_before(places, np.zeros(1, int)), _distinct_everywhere(overlaps)
        if not series.references.holes.any_in_reach:
            return chisq.orthogonal_chisq(basis, test_snr, snr, overlaps, counts)
        own_shares = series.shares_before(places, np.zeros(1, int))
        shares = self._bank_tests.counted_shares(series.references.holes, trials, samples / rate_hz)
        for at in _with_losses(snr, np.minimum(own_shares, shares)):
            template, detector = places.templates[at], at[1]
            factors = series.factors(places, *at, self._bank_tests.frequencies_hz(series.group.reference.band))
            products = self._bank_tests.overlaps(series.group, template, series.sigma(template), factors)[detector]
            factors = series.factors(places, *at, series.tables.grid.frequencies_hz)
            own_product = np.average(factors, weights=series.powers(template)[detector])
            overlaps[at] = _predicted(products, own_product, shares[at], own_shares[at][0])
        counts = counts & (shares > LEAST_TEST_SHARE * own_shares)
        return chisq.orthogonal_chisq(basis, test_snr / np.sqrt(shares), snr, overlaps, counts)
