"""Following the noise level, so that the SNR keeps unit variance where one PSD does not fit the whole span."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.strain.pixels import pixel_powers
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener

CELLS_PER_S = 2
BLOCK_S = 64
# A cell this far from its neighbours' median holds a transient, a gate or no data, and says nothing of the level.
OUTLIER_FACTOR = 2.0
EMPTY_POWER = 0.02
FEWEST_CELLS = 8
# Pixels this much louder than is typical of their time may hold a chirp, and so may their neighbours in frequency.
LOUD_PIXEL, LOUD_NEIGHBOURS = 8, 2
# The mean of Gaussian noise without them, and the share of the weight that is too little to measure.
QUIET_MEAN, NEGLIGIBLE_WEIGHT = 0.995, 0.01


def quiet_cell_powers(whitened: TimeSeries, whitener: Whitener) -> np.ndarray:
    """Power in each cell, weighted as inspirals weigh it; 1 in noise that fits the PSD.

    Loud pixels are left out: a chirp has only a few at any time, however loud it is.
    """
    size, length_s = whitened.rate_hz // CELLS_PER_S, whitener.length_s
    weight, per_bin = whitener.inspiral_weights(length_s), CELLS_PER_S * length_s
    weight = np.pad(weight, (per_bin // 2, 0))[: size // 2 * per_bin].reshape(-1, per_bin).sum(axis=1)
    below = np.cumsum(weight) / weight.sum()
    band = slice(*np.searchsorted(below, [NEGLIGIBLE_WEIGHT, 1 - NEGLIGIBLE_WEIGHT]) + 1)
    weight, cells, powers = (weight[band] / weight[band].sum()).astype(np.float32), len(whitened.samples) // size, []
    for first in range(0, cells, BLOCK_S * CELLS_PER_S):
        frames = 2 * min(BLOCK_S * CELLS_PER_S, cells - first)
        power = pixel_powers(whitened.samples, first * size + size // 4, frames, size, band.stop)[band]
        typical = np.exp(np.einsum("ft,f->t", np.log(power + 1e-12), weight) + np.euler_gamma)
        is_loud = power > LOUD_PIXEL * typical
        for _ in range(LOUD_NEIGHBOURS):
            is_loud[1:] |= is_loud[:-1]
            is_loud[:-1] |= is_loud[1:]
        kept = ~is_loud * weight[:, None]
        sums, weights = (each.sum(axis=0).reshape(-1, 2).sum(axis=1) for each in (kept * power, kept))
        powers.append(sums / np.maximum(weights, 1e-6))
    return np.concatenate(powers).astype(float) / QUIET_MEAN


def noise_variance(whitened: TimeSeries, whitener: Whitener, window_s: int) -> np.ndarray:
    """The variance that an inspiral's SNR has around each cell, relative to what the PSD predicts."""
    powers = quiet_cell_powers(whitened, whitener)
    half = window_s * CELLS_PER_S // 2
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(powers, half), 2 * half + 1)
    filled = np.sum(windows > EMPTY_POWER, axis=1)
    median = np.sort(windows, axis=1)[np.arange(len(windows)), -1 - filled // 2, None]
    usable = (windows > np.maximum(median / OUTLIER_FACTOR, EMPTY_POWER)) & (windows < median * OUTLIER_FACTOR)
    count = usable.sum(axis=1)
    return np.where(count >= FEWEST_CELLS, np.sum(windows, axis=1, where=usable) / np.maximum(count, 1), 1.0)


def remove_drift(whitened: TimeSeries, whitener: Whitener, window_s: int) -> None:
    """Rescale whitened strain, in place. Unlike rescaling the SNR, this suits templates longer than the window."""
    if window_s:
        rescale(whitened, noise_variance(whitened, whitener, window_s).astype(np.float32) ** -0.5)


def rescale(whitened: TimeSeries, scale: np.ndarray) -> None:
    """In place, by a factor for each of its equal cells."""
    whitened.weighting.scales = scale
    cells = whitened.samples.reshape(len(scale), -1)
    bounds = np.concatenate([scale[:1], (scale[1:] + scale[:-1]) / 2, scale[-1:]])
    cells *= bounds[:-1, None] + np.diff(bounds)[:, None] * np.linspace(0, 1, cells.shape[1], dtype=np.float32)
