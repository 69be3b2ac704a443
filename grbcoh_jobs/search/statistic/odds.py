"""The terms of the logarithm of the odds, Eq. (11), that do not depend on the detectors' glitches.

``power`` is a squared coherent SNR, shaped (trigger,). ``weights`` are those of Eq. (3), shaped (trigger, detector), in
any one unit. Terms are natural logarithms, shaped (trigger,).
"""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.settings import SearchSettings

# Conventions: the terms are 0 for this SNR's share of the volume, and for a peak that lasts this long.
USUAL_SNR, USUAL_WIDTH_S = 8, 0.001
# Near the exponent's root, where the expansion in 1 / SNR fails, the slope is kept above this.
LEAST_SLOPE = 0.05
# Assumed: the mean square of the relative error in a signal's complex SNR in one detector. It is 5% and 3 degrees of
# calibration, and as much again for the waveform and the grid of sky points.
SQUARED_ERROR = 0.01
# Empirical: a detector counts as a whole dimension of the null stream from this share of a signal's power on, and in
# proportion below. So adding a deaf detector, which takes no leak, changes nothing.
WHOLE_DIMENSION_SHARE = 0.1
# Empirical caps, so that a coherent SNR bounds the odds: on the sky and sensitivity terms, and the null and noise ones.
MOST_FROM_SKY, MOST_FROM_NULL = 3.0, 1.0


def odds_statistic(log_odds: np.ndarray) -> np.ndarray:
    """Eq. (11): about the coherent SNR that a plain trigger of those odds has."""
    return np.sqrt(2 * np.maximum(log_odds, 0))


def snr_exponent(settings: SearchSettings) -> int:
    """The ``n`` of Eq. (12): 3 for the volume, and 1 for each of the signal's real amplitudes."""
    return 5 if settings.polarization == "circular" else 7


def snr_term(power: np.ndarray, exponent: int) -> np.ndarray:
    """Eq. (12): the likelihood ratio, marginalised over phase and over distance, uniform in volume."""
    return power / 2 - exponent / 2 * np.log(np.maximum(power, exponent) / USUAL_SNR**2)


def snr_of_term(term: np.ndarray, exponent: int) -> np.ndarray:
    """The coherent SNR at which Eq. (12) reaches ``term``, approached from below.

    >>> snr_of_term(snr_term(np.array([36.0, 400]), 5), 5).round(3).tolist()
    [6.0, 20.0]
    """
    power = np.zeros_like(term, float)
    for _ in range(8):
        power = 2 * term + exponent * np.log(np.maximum(power, exponent) / USUAL_SNR**2)
    return np.sqrt(np.maximum(power, 0))


def snr_slope(power: np.ndarray, exponent: int) -> np.ndarray:
    """The ``s`` of Eq. (14): how fast Eq. (12) grows with the power."""
    return np.maximum((1 - exponent / power) / 2, LEAST_SLOPE)


def sky_terms(relative_volume: np.ndarray, sum_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sensitivity term of Eq. (13), and the sky term of Eq. (14).

    Parameters
    ----------
    relative_volume : (trigger,)
        The volume seen at the peak's time and direction, over the localisation's mean.
    sum_s : (trigger,)
        The sum over sky points, handedness and time in Eq. (14), in seconds.
    """
    sensitivity = np.log(relative_volume + 1e-30)
    return sensitivity, np.minimum(np.log(sum_s + 1e-30) - np.log(USUAL_WIDTH_S), MOST_FROM_SKY) - sensitivity


def log_volume_share(weights: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """What Eq. (13) changes by if only the ``counted`` (trigger, detector) detectors listen."""
    squares = np.abs(weights) ** 2
    return 1.5 * np.log(np.sum(squares * counted, axis=1) / squares.sum(axis=1) + 1e-30)


def sky_prior_penalty(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Eq. (15): the power by which a peak at each sky point must beat one at the likeliest, for the same odds.

    ``probabilities`` and the result are shaped (point,), and ``weights`` (point, detector).
    """
    shares = probabilities * np.linalg.norm(weights, axis=1) ** 3 + 1e-300
    return -2 * np.log(shares / shares.max())


def other_hand_share(inclination_max_deg: float) -> float:
    """The ``q`` of Eq. (16): the mean share of the power in the other handedness, for signals even in volume."""
    cosine = np.linspace(np.cos(np.radians(inclination_max_deg)), 1, 64)
    own, other = (1 + cosine) ** 4, (1 - cosine) ** 4
    return float(np.average(other / (own + other), weights=(own + other) ** 1.5))


def null_leak(weights: np.ndarray, other_hand: float) -> tuple[np.ndarray, np.ndarray]:
    """Eq. (16): the share of a signal's power that is expected in the null stream, and that stream's dimensions."""
    total = np.sum(np.abs(weights) ** 2, axis=1)
    shares, hands_overlap = np.abs(weights) ** 2 / total[:, None], np.abs(np.sum(weights**2, axis=1)) / total
    leak = SQUARED_ERROR * (1 - np.sum(shares**2, axis=1)) + other_hand * (1 - hands_overlap**2)
    return leak.clip(0), np.maximum(np.sum(np.minimum(shares / WHOLE_DIMENSION_SHARE, 1), axis=1) - 1, 1)


def null_term(
    power: np.ndarray, null_power: np.ndarray, leak: np.ndarray, dimensions: np.ndarray, noise_terms: np.ndarray
) -> np.ndarray:
    """Eq. (17): the gain from letting a signal leak into the null stream.

    ``leak`` and ``dimensions`` are those of Eq. (16), and ``noise_terms`` the sum of Eq. (19) over the detectors.
    """
    added_variance = power * leak / (2 * dimensions)
    gain = null_power / 2 * added_variance / (1 + added_variance) - dimensions * np.log1p(added_variance)
    return np.minimum(gain, MOST_FROM_NULL - noise_terms)
