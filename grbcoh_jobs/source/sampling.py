"""Weighted samples."""

from __future__ import annotations

import numpy as np


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_count(weights: np.ndarray) -> float:
    """
    >>> effective_count(np.array([2.0, 2, 0]))
    2.0
    """
    return float(weights.sum() ** 2 / np.sum(weights**2))


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices in ascending order, each as often as its weight says, to within one."""
    below = np.cumsum(normalised(log_weights))
    return np.searchsorted(below, (np.arange(count) + rng.random()) / count * below[-1])
