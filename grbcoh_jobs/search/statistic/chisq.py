"""Coherent chi-squared values. ``basis`` is that of Eq. (4), shaped (trigger, axis, detector)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.search.statistic.coherence import coherent_power

# A test waveform this like the template leaves a residual of rounding errors, and is dropped.
MAX_SQUARED_OVERLAP = 0.99


def reduced_chisq(basis: np.ndarray, residuals: np.ndarray, terms: ArrayLike) -> np.ndarray:
    """Eq. (7): chi-squared per degree of freedom, shaped (trigger,); 0 for a test that is left without terms.

    ``residuals`` (trigger, detector, term) are complex, of unit variance in each part; ``terms`` of them count.
    """
    axes = np.count_nonzero(np.any(basis != 0, axis=-1), axis=-1)
    return coherent_power(basis, residuals) / np.maximum(2 * axes * terms, 1)


def single_chisq(residuals: np.ndarray) -> np.ndarray:
    """Eq. (7) for each detector alone, shaped (trigger, detector)."""
    return np.mean(residuals.real**2 + residuals.imag**2, axis=-1, dtype=float) / 2


def are_distinct(overlaps: np.ndarray) -> np.ndarray:
    """Whether Eq. (8) has a residual, for complex overlaps of any shape."""
    return overlaps.real**2 + overlaps.imag**2 < MAX_SQUARED_OVERLAP


def orthogonal_chisq(
    basis: np.ndarray, test_snr: np.ndarray, snr: np.ndarray, overlaps: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Eq. (7) of the residuals of Eq. (8), shaped (trigger,).

    Parameters
    ----------
    test_snr, overlaps : (trigger, detector, test)
        Each test waveform's complex SNR, and that which a matching signal of SNR 1 gives it.
    snr : (trigger, detector, 1)
        The template's own.
    counts : (trigger, detector or 1, test)
        Which tests may be used.
    """
    counts = counts & are_distinct(overlaps)
    variances = np.where(counts, 1 - (overlaps.real**2 + overlaps.imag**2), np.inf)
    weights = np.sum(np.abs(basis) ** 2, axis=1)
    terms = np.einsum("nd,ndt->n", weights, counts) / weights.sum(axis=1).clip(1e-30)
    return reduced_chisq(basis, (test_snr - overlaps * snr) / np.sqrt(variances), terms)
