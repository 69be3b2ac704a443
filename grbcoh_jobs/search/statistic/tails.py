"""The odds' terms for one detector's glitches. Its triggers are Gaussian up to a knee, and exponential beyond it.

All arrays are shaped alike, or broadcast; SNRs are magnitudes.
"""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.search.statistic.reweighting import chisq_weight

# Assumed where the data show no tail: no record is long enough to show that there is none above this SNR.
HIGHEST_KNEE, USUAL_SLOPE = 8.0, 3.0
# Empirical: a chi-squared value counts from this many standard deviations above 1, which few signals reach by chance.
CHISQ_ALLOWANCE = 1.5
# Empirical: a detector is left out for nothing once its noise term is about this far below 0, and never above half.
GLITCH_LOG_ODDS = 8


def single_reweighted_snr(snr: np.ndarray, reduced_chisq: np.ndarray, bins: int) -> np.ndarray:
    """Eq. (18): a detector's SNR, re-weighted by its own frequency-bin test."""
    return snr * chisq_weight(reduced_chisq - CHISQ_ALLOWANCE / np.sqrt(bins - 1))


def rarity(reweighted_snr: np.ndarray, knee: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The ``R`` of Eq. (19): minus the logarithm of the noise triggers' density in the plane of complex SNR.

    >>> rarity(np.array([6, 8, 10]), np.array(8), np.array(3)).tolist()
    [18.0, 32.0, 38.0]
    """
    return np.minimum(reweighted_snr, knee) ** 2 / 2 + slope * np.maximum(reweighted_snr - knee, 0)


def noise_term(snr: np.ndarray, reweighted_snr: np.ndarray, knee: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Eq. (19): the logarithm of the SNR's density in Gaussian noise, over that in the detector's own."""
    return rarity(reweighted_snr, knee, slope) - snr**2 / 2


def may_be_left_out(noise_terms: np.ndarray) -> np.ndarray:
    """Whether Eq. (20) is tried."""
    return noise_terms < -GLITCH_LOG_ODDS / 2


def left_out_term(noise_terms: np.ndarray) -> np.ndarray:
    """Eq. (20): what takes the place of the noise term of a detector that is left out.

    >>> left_out_term(np.array([-4.0, -8, -20])).round(2).tolist()
    [-4.02, -0.69, -0.0]
    """
    return -np.logaddexp(0, GLITCH_LOG_ODDS + noise_terms)
