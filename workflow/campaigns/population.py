"""Whether a set of p-values has more small ones than chance gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, gammaln

# The tail that is tested: this share of the bursts, and at least this many.
TAIL_SHARE, SHORTEST_TAIL = 0.05, 5
SIMULATIONS = 20_000


@dataclass(frozen=True)
class BinomialTest:
    """The least likely excess is of the ``rank`` smallest p-values, with ``probability`` before the trials factor.

    Bursts whose on-sources overlap make one of the ``windows``, and the test has one p-value for each of those.
    """

    bursts: int
    windows: int
    tail: int
    rank: int
    probability: float
    p_value: float
    p_is_upper_limit: bool
    trials_factor: float


@dataclass(frozen=True)
class WeightedTest:
    """The ``statistic`` is greatest for the ``rank`` bursts whose p-values are least for their volumes."""

    bursts: int
    windows: int
    tail: int
    rank: int
    statistic: float
    p_value: float
    p_is_upper_limit: bool


def _tail(bursts: int) -> int:
    return min(bursts, max(SHORTEST_TAIL, int(np.ceil(TAIL_SHARE * bursts))))


def _least(values: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.partition(values, count - 1)[..., :count])


def _tail_probabilities(p_values: np.ndarray, tail: int) -> np.ndarray:
    """For each rank i, the chance that i or more uniform p-values lie at or below the i-th smallest."""
    return bdtrc(np.arange(tail), p_values.shape[-1], _least(p_values, tail))


def _chance_p_values(campaigns: int, trials: np.ndarray, filled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shaped (campaign, burst). Each has its own background's steps and least value, and is 1 when empty."""
    louder = rng.integers(trials + 1, size=(campaigns, len(trials)))
    return np.where((louder <= filled) & (filled > 0), np.maximum(louder, 1) / trials, 1)


def chance_quantiles(trials: np.ndarray, filled: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """Of the smallest p-value, the next and so on, in campaigns without signals; shaped (quantile, rank)."""
    campaigns = SIMULATIONS // (10 if len(trials) <= 1000 else 50)
    ordered = np.sort(_chance_p_values(campaigns, trials, filled, np.random.default_rng(0)))
    return np.quantile(ordered, quantiles, axis=0, method="nearest")


def _p_value(
    is_as_unlikely: Callable[[np.ndarray], np.ndarray], trials: np.ndarray, filled: np.ndarray
) -> tuple[float, bool]:
    """With whether it is an upper limit."""
    rng, count = np.random.default_rng(0), 0
    batches = 20 if len(trials) <= 1000 else 200  # which bounds the memory
    for _ in range(batches):
        count += int(np.sum(is_as_unlikely(_chance_p_values(SIMULATIONS // batches, trials, filled, rng))))
    return max(count, 1) / SIMULATIONS, not count


def binomial_test(p_values: np.ndarray, trials: np.ndarray, filled_trials: np.ndarray) -> BinomialTest:
    observed = _tail_probabilities(p_values, tail := _tail(len(p_values)))
    p_value, is_limit = _p_value(
        lambda chance: _tail_probabilities(chance, tail).min(axis=1) <= observed.min() * (1 + 1e-9),
        trials,
        filled_trials,
    )
    probability = max(float(observed.min()), 1e-300)
    return BinomialTest(
        len(p_values),
        len(p_values),
        tail,
        int(np.argmin(observed)) + 1,
        probability,
        p_value,
        is_limit,
        p_value / probability,
    )


def relative_volumes(reach_mpc: np.ndarray) -> np.ndarray:
    """For distances shaped (burst, set): each burst's volume over the greatest, averaged over the sets.

    >>> relative_volumes(np.array([[100, 400], [50, 400]])).tolist()
    [1.0, 0.5625]
    """
    return np.mean((reach_mpc / reach_mpc.max(axis=0)) ** 3, axis=1)


def _weighted_statistics(p_values: np.ndarray, volumes: np.ndarray, tail: int) -> np.ndarray:
    """For each rank k, ``-log(C(N, k) * product of the k least p / volume)``; Abadie et al. 2012, arXiv:1205.2216."""
    bursts, ranks = len(volumes), np.arange(1, tail + 1)
    log_choices = gammaln(bursts + 1) - gammaln(ranks + 1) - gammaln(bursts - ranks + 1)
    return -log_choices - np.cumsum(np.log(_least(p_values / volumes, tail)), axis=-1)


def weighted_binomial_test(
    p_values: np.ndarray, trials: np.ndarray, filled_trials: np.ndarray, volumes: np.ndarray
) -> WeightedTest:
    """A small p-value counts for more where a signal was likelier. The volumes must not depend on the on-source."""
    observed = _weighted_statistics(p_values, volumes, tail := _tail(len(p_values)))
    p_value, is_limit = _p_value(
        lambda chance: _weighted_statistics(chance, volumes, tail).max(axis=1) >= observed.max() - 1e-9,
        trials,
        filled_trials,
    )
    return WeightedTest(
        len(p_values), len(p_values), tail, int(np.argmax(observed)) + 1, float(observed.max()), p_value, is_limit
    )
