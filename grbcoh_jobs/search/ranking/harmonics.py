"""Precessing templates in the search: the other harmonics are added at the peaks of the dominant one."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from grbcoh_jobs.bank.orientations import ConeBins
from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.ratios import knot_interpolation
from grbcoh_jobs.search.filtering.references import Band, Group
from grbcoh_jobs.search.filtering.series import SEGMENT_S, Places, TemplateSeries
from grbcoh_jobs.search.ranking.peaks import Peaks
from grbcoh_jobs.search.statistic import coherence, odds
from grbcoh_jobs.settings import SearchSettings

# A trigger whose dominant harmonic has less of its SNR does not count. So that harmonic's SNR bounds the statistic.
LEAST_DOMINANT_SHARE = 0.5
PLACES_AT_ONCE = 256
# Holes that leave it this share of its power change no orientation by much.
WHOLE_SHARE = 0.98


@lru_cache(maxsize=8)
def _bins_of(band: Band, trigger_rate_hz: int) -> tuple[ConeBins, np.ndarray, np.ndarray]:
    """With the knots that each is interpolated from, and their weights; both shaped (4, bin)."""
    bins = ConeBins(band.knots_hz[0], band.high_hz, 1 / SEGMENT_S, trigger_rate_hz)
    first, weights = knot_interpolation(band.knots_hz, bins.frequencies_hz)
    return bins, first + np.arange(4)[:, None], weights.astype(np.float32)


def _counterparts(dominant: Group) -> tuple[Group, np.ndarray, np.ndarray]:
    """The aligned-spin counterparts' amplitudes with the dominant harmonics' phases; the cones; their rate ranges."""
    assert dominant.cones is not None and dominant.rate_ranges is not None
    return (
        replace(dominant, gains=dominant.gains / np.cos(dominant.cones[:, 0]) ** 4),
        dominant.cones,
        dominant.rate_ranges,
    )


def best_orientations(
    dominant: TemplateSeries, places: Places, responses: np.ndarray, delay_samples: np.ndarray, snr_exponent: int
) -> np.ndarray:
    """A ``C.Oriented`` for each place.

    The signal comes ``delay_samples`` later, and its dominant harmonic's SNRs are in proportion to ``responses``. Both
    are shaped (place, detector).
    """
    bins, knots, weights = _bins_of(dominant.group.reference.band, dominant.tables.rate_hz * C.UPSAMPLING)
    found, detectors = [], places.trials.shape[1]
    is_cut = dominant.shares_before(places, np.zeros(1, int)).min(axis=(1, 2)) < WHOLE_SHARE
    cuts = np.cumsum(is_cut) * is_cut
    for part in (slice(first, first + PLACES_AT_ONCE) for first in range(0, len(responses), PLACES_AT_ONCE)):
        # What holes leave of a template is a template of its own.
        keys = np.column_stack([places.templates[part, 0], cuts[part]])
        distinct, templates = np.unique(keys, axis=0, return_inverse=True)
        aligned, cones, rate_ranges = _counterparts(dominant.group[distinct[:, 0]])
        terms = np.empty((len(templates), detectors, 2, C.CONE_BINS), np.float32)
        shares = np.empty((len(distinct), detectors, C.CONE_BINS), np.float32)
        C.split_into_bins(
            *(replace(dominant, group=aligned).layout, bins.edges - dominant.tables.grid.first_bin, len(templates)),
            *(np.repeat(templates, detectors), places.trials[part], places.samples[part]),
            *(distinct[:, 1].astype(np.int64), terms, shares),
        )
        in_bins = np.sum(cones[..., knots] * weights, axis=-2)
        peaks = templates, terms, responses[part], delay_samples[part]
        found.append(bins.best_orientations(in_bins, rate_ranges, shares, *peaks, snr_exponent, odds.LEAST_SLOPE))
    return np.concatenate(found)


class Completed(NamedTuple):
    """Peaks of the harmonics' best sums, which ``series`` holds for each peak and detector. Arrays are (peak,)."""

    peaks: Peaks
    series: TemplateSeries
    dominant_snr: np.ndarray
    log_occam_factors: np.ndarray


def _mixed(dominant: TemplateSeries, templates: np.ndarray, seen: np.ndarray, detectors: int) -> TemplateSeries:
    """A template for each peak and detector: the sum of harmonics that it hears in the orientation ``seen``."""
    aligned, cones, _ = _counterparts(dominant.group[np.repeat(templates, detectors)])
    cones[:, 1] *= np.repeat(seen["turn_rate"], detectors)[:, None]
    mixes = np.ascontiguousarray(seen["mixes"][:, :detectors]).reshape(-1, C.HARMONICS)
    return replace(dominant, group=replace(aligned, mixes=mixes))


def with_harmonics(dominant: TemplateSeries, peaks: Peaks, settings: SearchSettings) -> Completed:
    """Orientations have the handedness in which the dominant harmonic is louder, in the unrestricted search too."""
    detectors, snr = peaks.snr.shape[1], peaks.snr
    dominant_snr = np.sqrt(coherence.coherent_power(peaks.basis, snr[..., None]))
    if settings.is_circular:
        is_right = peaks.handedness == 1
    else:
        is_right = np.abs(np.sum(peaks.weights.conj() * snr, axis=1)) > np.abs(np.sum(peaks.weights * snr, axis=1))
    responses = np.where(is_right[:, None], peaks.weights, peaks.weights.conj())
    places = Places(peaks.templates, peaks.trials, peaks.nearest_samples)
    seen = best_orientations(dominant, places, responses, peaks.late_samples, odds.snr_exponent(settings))
    weights = peaks.weights * seen["gains"][:, :detectors]
    whole = replace(
        peaks,
        samples=peaks.samples + seen["shift"],
        nearest_samples=peaks.nearest_samples + seen["shift"][:, None],
        snr=seen["snr"][:, :detectors],
        basis=coherence.trigger_basis(weights, peaks.handedness, settings.is_circular),
        weights=weights,
    )
    kept = dominant_snr**2 >= LEAST_DOMINANT_SHARE**2 * coherence.coherent_power(whole.basis, whole.snr[..., None])
    tested_as = np.arange(kept.sum() * detectors).reshape(-1, detectors)
    series = _mixed(dominant, peaks.templates[kept], seen[kept], detectors)
    return Completed(
        replace(whole[kept], tested_as=tested_as), series, dominant_snr[kept], seen["log_occam_factor"][kept]
    )
