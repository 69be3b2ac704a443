"""Reading a band-limited series between its samples."""

from __future__ import annotations

import numpy as np


def interpolation_taps(fractions: np.ndarray, count: int, cycles: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Least-squares taps for the value a fraction of a sample after sample 0, from samples ``1 - count/2`` on.

    Parameters
    ----------
    cycles, power
        The series' spectrum: frequencies in cycles per sample, and the power at each.

    Returns
    -------
    numpy.ndarray
        Conjugated taps, as the kernels take them, with one more axis than ``fractions``.
    """
    at_taps = np.exp(2j * np.pi * np.outer(cycles, np.arange(count) + 1 - count // 2))
    root_power = np.sqrt(power)[:, None]
    fit = np.linalg.pinv(at_taps * root_power, rcond=1e-6) * root_power.T
    wanted = np.exp(2j * np.pi * fractions[..., None] * cycles)
    return np.ascontiguousarray((wanted @ fit.T).conj(), np.complex64)


def sample_threshold(snr: float, at_half: np.ndarray, at_one: np.ndarray, sigmas: float = 3.5) -> np.ndarray:
    """The SNR that one of two neighbouring samples reaches whenever the series reaches ``snr`` between them.

    ``at_half`` and ``at_one`` are the series' autocorrelation at half a sample and at one. A signal loses
    ``at_half`` at worst. Noise also has a part that the neighbours do not predict, allowed for to ``sigmas``.
    """
    predictor = (at_half - at_one * at_half.conj()) / (1 - np.abs(at_one) ** 2)
    unpredicted = np.sqrt(np.maximum(1 - 2 * (predictor * at_half.conj()).real, 0))
    for_noise = (snr - sigmas * unpredicted) / (2 * np.abs(predictor))
    return np.maximum(np.minimum(for_noise, 0.99 * snr * np.abs(at_half)), 0)
