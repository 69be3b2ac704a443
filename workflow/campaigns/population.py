"""Whether a set of p-values has more small ones than chance gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

# The tail that is tested: this share of the bursts, and at least this many.
TAIL_SHARE, SHORTEST_TAIL = 0.05, 5
SIMULATIONS = 20_000


@dataclass(frozen=True)
class BinomialTest:
    """The least likely excess is of the ``rank`` smallest p-values, with ``probability`` before the trials factor."""

    bursts: int
    tail: int
    rank: int
    probability: float
    p_value: float
    p_is_upper_limit: bool
    trials_factor: float


def _tail_probabilities(p_values: np.ndarray, tail: int) -> np.ndarray:
    """For each rank i, the chance that i or more uniform p-values lie at or below the i-th smallest."""
    return bdtrc(np.arange(tail), p_values.shape[-1], np.sort(p_values)[..., :tail])


def binomial_test(p_values: np.ndarray, trials: np.ndarray, filled_trials: np.ndarray) -> BinomialTest:
    """Chance is simulated with each burst's own background: its p-value has steps, a floor, and is 1 when empty."""
    tail = min(len(p_values), max(SHORTEST_TAIL, int(np.ceil(TAIL_SHARE * len(p_values)))))
    observed, rng, as_unlikely = _tail_probabilities(p_values, tail), np.random.default_rng(0), 0
    for _ in range(20):
        louder = rng.integers(trials + 1, size=(SIMULATIONS // 20, len(p_values)))
        by_chance = np.where((louder <= filled_trials) & (filled_trials > 0), np.maximum(louder, 1) / trials, 1)
        as_unlikely += int(np.sum(_tail_probabilities(by_chance, tail).min(axis=1) <= observed.min() * (1 + 1e-9)))
    p_value, probability = max(as_unlikely, 1) / SIMULATIONS, max(float(observed.min()), 1e-300)
    return BinomialTest(
        len(p_values), tail, int(np.argmin(observed)) + 1, probability, p_value, not as_unlikely, p_value / probability
    )
