"""Flat coordinates for non-spinning binaries, in which squared distance is mismatch.

The post-Newtonian phase is linear in its coefficients, so the mismatch metric in them is constant
(Brown et al. 2012, arXiv:1207.6406).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from grbcoh_jobs.bank.templates import symmetric_mass_ratio
from grbcoh_jobs.bank.waveforms import PHASING_ORDERS, in_powers_of_frequency, phasing_series


@cache
def _phasing_polynomials() -> np.ndarray:
    """Each 3.5PN coefficient is a cubic in eta, over eta. Four of LAL's values fix it, for use on whole arrays."""
    ratios = np.array([1.0, 3, 8, 30])
    eta = symmetric_mass_ratio(ratios, 1)
    series = np.array([phasing_series(ratio, 1.0).ravel() for ratio in ratios])
    return np.linalg.solve(np.vander(eta), series * eta[:, None])


def _phasing_coefficients(masses: np.ndarray) -> np.ndarray:
    total, eta = masses.sum(axis=-1), symmetric_mass_ratio(*masses.T)
    series = np.vander(eta, 4) @ _phasing_polynomials() / eta[:, None]
    return in_powers_of_frequency(series.reshape(-1, 2, PHASING_ORDERS), total).reshape(-1, 2 * PHASING_ORDERS)


@dataclass(frozen=True)
class FlatMetric:
    """Maps phasing coefficients to coordinates, the widest for the bank's region first."""

    transform: np.ndarray

    @classmethod
    def for_noise(cls, frequencies_hz: np.ndarray, inverse_psd: np.ndarray, typical_masses: np.ndarray) -> FlatMetric:
        x = np.cbrt(frequencies_hz)[:, None]
        powers = x ** (np.arange(PHASING_ORDERS) - 5.0)
        weight = frequencies_hz ** (-7 / 3) * inverse_psd
        root_weight = np.sqrt(weight / weight.sum())[:, None]
        phases = np.hstack([powers, powers * np.log(x)]) * root_weight
        # The match is maximised over phase and time, which removes what is constant or linear in frequency.
        free, _ = np.linalg.qr(np.hstack([np.ones_like(x), x**3]) * root_weight)
        flat = np.linalg.qr(phases - free @ (free.T @ phases)).R.T / np.sqrt(2)
        spread = _phasing_coefficients(typical_masses) @ flat
        axes = np.linalg.svd(spread - spread.mean(axis=0), full_matrices=False)[2][:4]
        return cls(flat @ axes.T)

    def coordinates(self, masses: np.ndarray) -> np.ndarray:
        """Coordinates of an (n, 2) array of masses."""
        batches = np.array_split(masses, len(masses) // 50_000 + 1)
        return np.concatenate([_phasing_coefficients(batch) @ self.transform for batch in batches])
