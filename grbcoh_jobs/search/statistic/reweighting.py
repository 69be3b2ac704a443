"""The paper's re-weighted SNR. All arrays are shaped alike, with a value for each trigger."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.settings import SearchSettings


def chisq_weight(reduced_chisq: np.ndarray) -> np.ndarray:
    """Eq. (9): the factor of the chi-squared re-weighting.

    >>> chisq_weight(np.array([0.5, 1, 2])).round(3).tolist()
    [1.0, 1.0, 0.778]
    """
    return ((1 + np.maximum(reduced_chisq, 1) ** 3) / 2) ** (-1 / 6)


def null_allowance(coherent_snr: np.ndarray, settings: SearchSettings) -> np.ndarray:
    """Eq. (10): how far the null cut and knee have risen. The paper's cut jumps at SNR 20; this one is continuous."""
    return settings.null_rise_slope * np.maximum(coherent_snr - settings.null_rise_snr, 0)


def null_weight(null_snr: np.ndarray, coherent_snr: np.ndarray, settings: SearchSettings) -> np.ndarray:
    """The second factor of Eq. (10), which is ``1 / (null_snr - 3.25)`` above the paper's knee."""
    return 1 / (1 + np.maximum(null_snr - settings.null_knee - null_allowance(coherent_snr, settings), 0))


def aligned_equivalent_snr(coherent_snr: np.ndarray, log_occam_factor: np.ndarray) -> np.ndarray:
    """Eq. (22): the coherent SNR that a trigger of the same odds would have without a precessing template's freedom."""
    return np.sqrt(np.maximum(coherent_snr.astype(float) ** 2 + 2 * log_occam_factor, 0))
