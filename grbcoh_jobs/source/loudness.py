"""The likelihood's dependence on distance and orbital phase, for sources that are spread evenly in volume."""

from __future__ import annotations

import numpy as np
from scipy.special import i0e

# Beyond the distance of this optimal SNR lies so much volume that noise alone would explain any event.
LEAST_OPTIMAL_SNR = 3
STEP = 0.05
_OFFSETS = np.arange(-6, 6 + STEP, STEP)
_TABLE_SNRS = np.append(np.arange(0, 12, 0.05), np.geomspace(12, 1e4, 200))


def _densities(matched_snrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Optimal SNRs around each matched one, and the posterior's density there, over ``exp(matched^2 / 2)``."""
    matched = matched_snrs[:, None]
    optimal = np.maximum(matched, LEAST_OPTIMAL_SNR + STEP / 2 - _OFFSETS[0]) + _OFFSETS
    return optimal, optimal**-4 * i0e(matched * optimal) * np.exp(-((optimal - matched) ** 2) / 2)


_TABLE = np.log(_densities(_TABLE_SNRS)[1].sum(axis=1))


def log_marginal(products: np.ndarray, squared_norms: np.ndarray) -> np.ndarray:
    """From the network's inner product with a signal at 1 Mpc, and that signal's squared norm; up to a constant."""
    powers = np.abs(products) ** 2 / squared_norms
    return powers / 2 + np.interp(np.sqrt(powers), _TABLE_SNRS, _TABLE) + 1.5 * np.log(squared_norms)


def draw_distances_mpc(products: np.ndarray, squared_norms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sigmas = np.sqrt(squared_norms)
    optimal, densities = _densities(np.abs(products) / sigmas)
    below = np.cumsum(densities, axis=1)
    chosen = np.sum(below < rng.random((len(below), 1)) * below[:, -1:], axis=1)
    return sigmas / (optimal[np.arange(len(chosen)), chosen] + STEP * rng.uniform(-0.5, 0.5, len(chosen)))
