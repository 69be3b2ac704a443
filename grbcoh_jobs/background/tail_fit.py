"""Fitting each detector's tail of noise triggers, for classes of like templates (after Nitz et al., arXiv:1705.01513).

The data are each trial's loudest trigger in a sample of a class, so a glitch counts once however many templates it
rings. A trial is ranked with a fit that leaves out itself and its buffer, as the on-source is.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.statistic.tails import HIGHEST_KNEE, USUAL_SLOPE, rarity

# Classes go by the time that a template spends in the two octaves from this frequency up.
CLASS_LOW_HZ, CLASS_EDGES_S = 40, (1.0, 2.5, 6.0, 15.0)
CLASSES = len(CLASS_EDGES_S) + 1
THINNING, FEWEST_SAMPLED = 32, 256
# About the rate of an SNR series' peaks above x, over x exp(-x² / 2). It only sets the threshold.
PEAK_RATE_HZ = 150
KNEES, SLOPES = np.arange(5, HIGHEST_KNEE, 0.25), (1.5, 2.25, 3.0, 4.0)
# A tail of its own must be this much more likely than the usual one, in the logarithm, and one trial gives only so
# much of that. A lone glitch or signal would else lower every trial but its own.
LEAST_EVIDENCE, MOST_FROM_ONE = 5.0, 2.5
# A louder trigger counts as this, so that it cannot set the slope alone.
LOUDEST_FITTED = 9
_SNRS = np.arange(3, 60, 0.01)


def template_classes(bank: GroupedBank) -> np.ndarray:
    """In the order of ``bank.templates``."""
    durations_s = []
    for group in bank.groups:
        band = group.reference.band
        steps_hz, low_hz = band.knots_hz[:-1], max(CLASS_LOW_HZ, band.low_hz)
        first, last = np.searchsorted(steps_hz, [low_hz, 4 * low_hz]).clip(0, len(steps_hz) - 1)
        delays_s = group.reference.delays_s - band.delays_s(group.cycles)
        durations_s.append(delays_s[:, first] - delays_s[:, last])
    return np.searchsorted(CLASS_EDGES_S, np.concatenate(durations_s)).astype(np.int8)


def class_sample(templates: np.ndarray) -> np.ndarray:
    return templates[:: int(np.clip(len(templates) // FEWEST_SAMPLED, 1, THINNING))]


def fit_threshold(templates: int, trial_s: float) -> float:
    """An SNR that about half of the trials reach in Gaussian noise."""
    return float(np.sqrt(2 * np.log(5 * PEAK_RATE_HZ * templates * trial_s / np.log(2))))


def _sums_without_neighbours(values: np.ndarray, reach: int) -> np.ndarray:
    """
    >>> _sums_without_neighbours(np.array([1.0, 2, 4, 8]), 1).tolist()
    [12.0, 8.0, 1.0, 3.0]
    """
    before, places = np.append(0, np.cumsum(values)), np.arange(len(values))
    return before[np.maximum(places - reach, 0)] + (before[-1] - before[np.minimum(places + reach + 1, len(values))])


def fit_tail(loudest: np.ndarray, is_usable: np.ndarray, threshold: float, buffer_trials: int) -> np.ndarray:
    """A row of knees and one of slopes, for each trial from the usable ones beyond its buffer.

    Triggers are a Poisson process of density ``x² exp(-rarity)``, whose scale is fitted too.
    """
    models = np.array([(HIGHEST_KNEE, USUAL_SLOPE), *product(KNEES[threshold <= KNEES], SLOPES)])
    is_loud, snr = is_usable & (loudest > threshold), np.clip(loudest, threshold, LOUDEST_FITTED)
    others = partial(_sums_without_neighbours, reach=buffer_trials)
    count, likelihoods, guarded = others(is_loud), [], []
    for knee, slope in models:
        above = np.cumsum((_SNRS**2 * np.exp(threshold**2 / 2 - rarity(_SNRS, knee, slope)))[::-1])[::-1]
        from_scale = -count * np.log(np.maximum(others(is_usable * np.interp(snr, _SNRS, above)), 1e-300))
        gains = is_loud * (rarity(snr, *models[0]) - rarity(snr, knee, slope))
        likelihoods.append(from_scale + others(gains))
        guarded.append(from_scale + others(np.minimum(gains, MOST_FROM_ONE)))
    has_tail = np.max(guarded, axis=0) > guarded[0] + LEAST_EVIDENCE
    return models[np.argmax(likelihoods, axis=0) * has_tail].T
