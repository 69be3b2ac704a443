"""Reading a band-limited series between its samples."""

from __future__ import annotations

import numpy as np


def interpolation_taps(fractions: np.ndarray, count: int, cycles: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Least-squares taps for the value a fraction of a sample after sample 0, from samples ``1 - count/2`` on.

    The series has ``power`` (frequency,) at ``cycles`` (frequency,) per sample. The taps are conjugated, as the kernels
    take them, and have one more axis than ``fractions``.
    """
    at_taps = np.exp(2j * np.pi * np.outer(cycles, np.arange(count) + 1 - count // 2))
    root_power = np.sqrt(power)[:, None]
    fit = np.linalg.pinv(at_taps * root_power, rcond=1e-6) * root_power.T
    wanted = np.exp(2j * np.pi * fractions[..., None] * cycles)
    return np.ascontiguousarray((wanted @ fit.T).conj(), np.complex64)
