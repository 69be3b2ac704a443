"""Noise that is far louder than its spectrum says, for seconds on end.

It is no glitch: a signal still shows through it. So glitches are judged against its level, and it is then weighted by
its inverse variance, as the best filter would. The level at a time owes nothing to data over 3 s away.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from grbcoh_jobs.strain.pixels import from_pixels, pixel_powers, to_pixels
from grbcoh_jobs.strain.series import Hole, Interval, TimeSeries, runs_of
from grbcoh_jobs.strain.whitening import Whitener

FRAME_S = 0.5
HOP_S = FRAME_S / 2
# A level is a median over each band, and then over this many frames to each side. A chirp, however loud, fills few of
# a band's pixels until its last second, and a glitch few frames. So what counts lasts about 2 s or more.
BAND_EDGES_HZ, REACH_FRAMES = (0, 64, 96, 128, 192, 256, 384, 512, 768, 2048), 8
# Quieter noise than this, in power, is left to the drift correction.
LEAST_POWER = 3
# Where the whitening filter passes less than this share of its most, the band has ended.
LEAST_RESPONSE = 0.01
FRAMES_AT_ONCE = 1024
# The most of a pixel's power that the window spills 3 or more bins away. A very loud chirp would fill its band with it.
LEAKAGE = np.array([2 / (4 * (abs(bins) - 1) ** 2 - 1) ** 2 * (abs(bins) >= 3) for bins in range(-32, 33)])


@dataclass(frozen=True)
class LoudStretch:
    """``powers`` are shaped (frame, bin), from the frame that is centred on ``first_frame`` hops into the series."""

    first_frame: int
    powers: np.ndarray

    def span_gps(self, series: TimeSeries) -> Interval:
        start_gps = series.start_gps + (self.first_frame - 0.5) * HOP_S
        return start_gps, start_gps + len(self.powers) * HOP_S

    def scale(self, whitened: TimeSeries, exponent: float) -> None:
        """Multiply its pixels, in place, by a power of their powers."""
        hop = round(HOP_S * whitened.rate_hz)
        pixels = to_pixels(whitened.samples, self.first_frame * hop, len(self.powers), 2 * hop)
        whitened.add_samples(from_pixels(pixels * (self.powers**exponent - 1)), (self.first_frame - 1) * hop)

    def weight(self, levelled: TimeSeries) -> None:
        """From unit variance on to the inverse of the variance, which takes as much from a signal as from the noise."""
        self.scale(levelled, -0.5)
        removed = 1 - 1 / self.powers.astype(float)
        band_hz = -0.5 / FRAME_S, (removed.shape[1] - 0.5) / FRAME_S
        levelled.weighting.holes.append(Hole(*self.span_gps(levelled), *band_hz, float(removed.mean()), removed))


def _bands(whitener: Whitener) -> tuple[list[slice], np.ndarray]:
    """The bins that measure each band; and for every bin, the band whose level it takes."""
    response = whitener.inverse_asd(8)[:: round(8 / FRAME_S)]
    heard = np.flatnonzero(response > LEAST_RESPONSE * response.max())
    first, end = heard[0] + 1, heard[-1]
    inner = [edge for edge in (round(hz * FRAME_S) for hz in BAND_EDGES_HZ) if first + 8 <= edge <= end - 8]
    bands = [slice(*each) for each in pairwise([first, *inner, end])]
    return bands, np.searchsorted(inner, range(len(response)), "right")


def _lasts(are_high: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Whether most of the known frames within reach are high, and enough of them; shaped (frame, band)."""
    flags = np.column_stack([are_high & is_known[:, None], is_known])
    sums = np.cumsum(np.pad(flags, ((REACH_FRAMES + 1, REACH_FRAMES), (0, 0)), "reflect"), axis=0)
    high, known = np.split(sums[2 * REACH_FRAMES + 1 :] - sums[: -2 * REACH_FRAMES - 1], [-1], axis=1)
    return 2 * high > np.maximum(known, REACH_FRAMES)


def _band_powers(whitened: TimeSeries, bands: list[slice], is_known: np.ndarray) -> np.ndarray:
    """Shaped (frame, band), and 1 in noise that fits the spectrum. Far below `LEAST_POWER` they are only means."""
    from scipy.ndimage import convolve1d

    hop, parts = round(HOP_S * whitened.rate_hz), []
    for first in range(0, frames := len(is_known), FRAMES_AT_ONCE):
        power = pixel_powers(whitened.samples, first * hop, min(FRAMES_AT_ONCE, frames - first), 2 * hop, hop + 1).T
        parts.append(means := np.column_stack([power[:, band].mean(axis=1) for band in bands]))
        are_high = means > LEAST_POWER / 2
        if frames <= FRAMES_AT_ONCE and not _lasts(are_high, is_known).any():
            break
        power[are_high.any(axis=1)] -= convolve1d(power[are_high.any(axis=1)], LEAKAGE, mode="constant")
        for band, column, is_high in zip(bands, means.T, are_high.T, strict=True):
            if is_high.any():
                # The mean of the middle order statistics of n exponential variables, less their own leakage.
                median_over_mean = np.median(np.cumsum(1 / np.arange(band.stop - band.start, 0, -1))) - LEAKAGE.sum()
                column[is_high] = np.median(power[is_high, band], axis=1) / median_over_mean
    return np.concatenate(parts)


def find_loud_noise(whitened: TimeSeries, whitener: Whitener, gated: np.ndarray | None = None) -> list[LoudStretch]:
    """Frames at the ``gated`` samples, or else at the series' gates, say nothing of the level."""
    bands, band_of_bin = _bands(whitener)
    hop = round(HOP_S * whitened.rate_hz)
    is_known = np.ones(len(whitened.samples) // hop + 1, bool)
    if gated is not None:
        is_known[:-1] = ~gated[::hop]
    for gap in (each for each in whitened.weighting.holes if each.is_gap):
        is_known[-(-whitened.index(gap.start_gps) // hop) : -(-whitened.index(gap.end_gps) // hop)] = False
    powers = _band_powers(whitened, bands, is_known)
    if not (is_loud := _lasts(powers > LEAST_POWER, is_known)).any():
        return []
    padded = np.pad(np.where(is_known[:, None], powers, np.nan), ((REACH_FRAMES, REACH_FRAMES), (0, 0)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * REACH_FRAMES + 1, axis=0)
    levels = np.ones_like(powers)
    medians = np.nanmedian(around := windows[is_loud], axis=-1, keepdims=True)
    # At a stretch's end the median is its quietest frame, so the level is the mean of those that are like it.
    levels[is_loud] = np.mean(around, axis=-1, where=(around > medians / 3) & (around < medians * 3))
    return [LoudStretch(run.start, levels[run][:, band_of_bin]) for run in runs_of(np.any(levels > 1, axis=1))]


def levelled(whitened: TimeSeries, stretches: list[LoudStretch]) -> TimeSeries:
    """A copy with unit variance in the stretches, which shares the weighting; the series itself if there are none."""
    if not stretches:
        return whitened
    copy = whitened.with_samples(whitened.samples.copy())
    copy.weighting.holes = whitened.weighting.holes
    for stretch in stretches:
        stretch.scale(copy, -0.5)
    return copy


def inspiral_noise_powers(whitened: TimeSeries, whitener: Whitener, gps: np.ndarray) -> np.ndarray:
    """By how much loud noise divides the squared SNR of a chirp that is over in a moment, at some times."""
    margin_s = round(REACH_FRAMES * HOP_S) + 2
    around = whitened.between(int(gps[0]) - margin_s, int(gps[-1]) + margin_s)
    around.weighting.holes += whitened.weighting.holes
    weights = whitener.inspiral_weights(8)[:: round(8 / FRAME_S)]
    powers = np.ones(round((around.end_gps - around.start_gps) / HOP_S) + 1)
    for stretch in find_loud_noise(around, whitener):
        powers[stretch.first_frame :][: len(stretch.powers)] = weights.sum() / np.sum(weights / stretch.powers, axis=1)
    return powers[np.round((gps - around.start_gps) / HOP_S).astype(int)]
