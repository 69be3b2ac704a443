"""Following the noise level, so that the SNR keeps unit variance where one PSD does not fit the whole span."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft, real_fft
from grbcoh_jobs.strain.series import Interval, TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

CELLS_PER_S = 2
BLOCK_S, BLOCK_PAD_S = 64, 4
# A cell this far from its neighbours' median holds a transient, a gate or no data, and says nothing of the level.
OUTLIER_FACTOR = 2.0
EMPTY_POWER = 0.02
FEWEST_CELLS = 8


def _cell_powers(whitened: TimeSeries, whitener: Whitener) -> np.ndarray:
    """Power in the band that inspirals are heard in, weighted as they weigh it; 1 in noise that fits the PSD."""
    size, rate_hz = BLOCK_S * whitened.rate_hz // 2, whitened.rate_hz
    weight = np.maximum(np.arange(size) / BLOCK_S, 1) ** (-7 / 6) * whitener.inverse_asd(BLOCK_S)[:size]
    weight = (weight / np.sqrt(2 * size * np.sum(weight**2))).astype(np.float32)
    fft, filtered, powers = inverse_fft(size), aligned_zeros(size), []
    for first in range(0, len(whitened.samples), (BLOCK_S - 2 * BLOCK_PAD_S) * rate_hz):
        block = padded_slice(whitened.samples, first - BLOCK_PAD_S * rate_hz, 2 * size)
        fft(np.multiply(real_fft(block)[:size], weight, out=filtered))
        cells = np.mean(np.abs(filtered.reshape(BLOCK_S * CELLS_PER_S, -1)) ** 2, axis=1, dtype=float)
        powers.append(cells[BLOCK_PAD_S * CELLS_PER_S : -BLOCK_PAD_S * CELLS_PER_S])
    return np.concatenate(powers)[: len(whitened.samples) * CELLS_PER_S // rate_hz]


def noise_variance(whitened: TimeSeries, whitener: Whitener, window_s: int) -> np.ndarray:
    """The variance that an inspiral's SNR has around each cell, relative to what the PSD predicts."""
    powers, half = _cell_powers(whitened, whitener), window_s * CELLS_PER_S // 2
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(powers, half), 2 * half + 1)
    filled = np.sum(windows > EMPTY_POWER, axis=1)
    median = np.sort(windows, axis=1)[np.arange(len(windows)), -1 - filled // 2, None]
    usable = (windows > np.maximum(median / OUTLIER_FACTOR, EMPTY_POWER)) & (windows < median * OUTLIER_FACTOR)
    count = usable.sum(axis=1)
    return np.where(count >= FEWEST_CELLS, np.sum(windows, axis=1, where=usable) / np.maximum(count, 1), 1.0)


def typical_level(whitened: TimeSeries, whitener: Whitener, span_gps: Interval) -> float | None:
    """A stretch's amplitude over what the PSD predicts; a median, so that a signal or a gate counts for little."""
    first, end = (round((gps - whitened.start_gps) * CELLS_PER_S) for gps in span_gps)
    powers = _cell_powers(whitened, whitener)[max(first, 0) : end]
    return float(np.sqrt(np.median(powers[powers > EMPTY_POWER]))) if np.any(powers > EMPTY_POWER) else None


def remove_drift(whitened: TimeSeries, whitener: Whitener, window_s: int) -> None:
    """Rescale whitened strain, in place. Unlike rescaling the SNR, this also suits templates longer than the window."""
    if not window_s:
        return
    scale = noise_variance(whitened, whitener, window_s).astype(np.float32) ** -0.5
    cells = whitened.samples.reshape(len(scale), -1)
    bounds = np.concatenate([scale[:1], (scale[1:] + scale[:-1]) / 2, scale[-1:]])
    cells *= bounds[:-1, None] + np.diff(bounds)[:, None] * np.linspace(0, 1, cells.shape[1], dtype=np.float32)
