"""Which of the scan's estimates leave room for a trigger. kernels/prefilter/ceiling.h applies it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.directions import SkyTables
from grbcoh_jobs.search.prefilter.levels import Levels
from grbcoh_jobs.search.prefilter.scan import ScanRatios
from grbcoh_jobs.search.prefilter.tuning import Tuning


@lru_cache(maxsize=4)
def spread_patterns(sky: SkyTables, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """A few sky points that between them weigh the detectors in nearly every way that the rest do.

    Returns
    -------
    sizes : (detector, pattern)
        The magnitudes of their antenna responses. The unrestricted search has none, since any weights may occur.
    penalties : (pattern,)
        In squared SNR: the least that is charged to any point that each stands for.
    """
    sizes = np.maximum(np.abs(sky.points.response), 1e-6)
    if not sky.is_circular:
        return np.zeros((sizes.shape[1], 0), np.float32), np.zeros(0, np.float32)
    weights = sizes * sky.typical_sigma / np.linalg.norm(sizes * sky.typical_sigma, axis=1, keepdims=True)
    chosen = [int(np.argmax(weights.sum(axis=1)))]
    nearness = weights @ weights[chosen[0]]
    while len(chosen) < tuning.patterns and (len(chosen) % C.WIDEST or len(chosen) < len(sizes)):
        chosen.append(int(np.argmin(nearness)))
        nearness = np.maximum(nearness, weights @ weights[chosen[-1]])
    penalties = tuning.partners_share * tuning.sky_penalty_share * sky.penalties
    least = penalties[chosen]
    np.minimum.at(least, np.argmax(weights @ weights[chosen].T, axis=1), penalties)
    return np.ascontiguousarray(sizes[chosen].T, np.float32), least.astype(np.float32)


@lru_cache(maxsize=4)
def delay_tiers(sky: SkyTables, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """Ranges of delay between the detectors: of the whole patch, and of ever likelier parts of it.

    Returns
    -------
    lags : (tier, detector, detector, 2)
        As `SkyTables.lag_ranges` gives them.
    penalties : (tier,)
        In squared SNR: what is charged for a delay that no later tier holds. The last is 0.
    """
    penalties = tuning.sky_penalty_share * sky.penalties
    steps = [each for each in tuning.tier_penalties if each <= penalties.max()]
    lags = np.array([sky.lag_ranges(penalties < limit) for limit in (np.inf, *steps[:-1])])
    return lags, np.array(steps, np.float32) * np.float32(tuning.partners_share if lags.shape[1] > 2 else 1)


def weak_among(weights: np.ndarray, probabilities: np.ndarray, tuning: Tuning) -> list[int]:
    """The detectors that need no scan, for their ``weights`` (direction, detector) and the directions' probabilities.

    None unless two others are left, so that a signal is still seeded where a gate takes one of those.
    """
    squares = np.abs(weights) ** 2
    volumes = probabilities * squares.sum(axis=1) ** 1.5
    matters = volumes @ (squares > tuning.weak_power_share * squares.sum(axis=1, keepdims=True)) / volumes.sum()
    weak = np.flatnonzero(matters <= tuning.weak_volume_share).tolist()
    return weak if len(matters) - len(weak) >= 2 else []


@lru_cache(maxsize=4)
def weak_detectors(sky: SkyTables, tuning: Tuning) -> list[int]:
    return (
        weak_among(sky.points.response * sky.typical_sigma, sky.points.probabilities, tuning) if sky.is_circular else []
    )


def pattern_weights(
    sigma: np.ndarray, least_snr: np.ndarray, patterns: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """Those in the coherent SNR, less the penalties of `spread_patterns`; shaped (detector, pattern, template).

    The templates have the norms ``sigma`` (template, detector), and need ``least_snr``.
    """
    weights = sigma.T[:, None].astype(np.float32) * patterns[..., None]
    return weights / np.sqrt(np.sum(weights**2, axis=0) * (1 + penalties[:, None] / least_snr.astype(np.float32) ** 2))


def allowances(
    scanned: ScanRatios,
    levels: Levels,
    patterns: tuple[np.ndarray, np.ndarray] | None,
    single_snr: float,
    unscanned: list[int],
    tuning: Tuning,
) -> np.ndarray:
    """A ``C.Allowance`` for each template. Without ``patterns``, the detectors may have any weights."""
    templates, detectors = scanned.sigma.shape
    slack = tuning.slack_sigmas * np.sqrt(np.maximum(1 / scanned.squared_match - 1, 0)) + tuning.least_slack_snr
    records, widest = np.zeros(templates, C.Allowance), np.delete(slack, unscanned, axis=1).max(axis=1)
    weights, seed_snr = 1, (levels.least_snr - widest) / detectors**0.5
    if patterns:
        # A seed is quietest where all the scanned detectors are as loud as it.
        by_pattern = pattern_weights(scanned.sigma, levels.least_snr, *patterns)
        needed = levels.least_snr - widest - tuning.unscanned_snr * by_pattern[unscanned].sum(axis=0)
        weights = by_pattern.max(axis=1).T
        seed_snr = np.min(needed / np.delete(by_pattern, unscanned, 0).sum(axis=0), 0)
    for name, by_detector in (
        ("sigma", scanned.sigma),
        ("slack", slack),
        ("power_scale", scanned.power_scale),
        ("most_weight", weights),
        ("sidelobe", scanned.flank_correlation * tuning.sidelobe_share),
    ):
        records[name][:, :detectors] = by_detector
    for name, level in levels._asdict().items():
        records[name] = level
    records["seed_snr"] = np.maximum(seed_snr, single_snr - widest).clip(0)
    return records
