"""Whitened strain in time and frequency. A glitch is a patch there, and a chirp a thin line."""

from __future__ import annotations

from functools import cache

import numpy as np

from grbcoh_jobs.kernels import C
from grbcoh_jobs.kernels.fft import frame_powers
from grbcoh_jobs.strain.series import padded_slice


@cache
def _window(size: int) -> np.ndarray:
    """Its squares add up to 1 where frames overlap by half, so `from_pixels` undoes `to_pixels`."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)


def to_pixels(samples: np.ndarray, first: int, frames: int, size: int) -> np.ndarray:
    """Shaped (frame, bin), of unit mean power in white noise. Frame ``n`` is centred on ``first + n * size / 2``."""
    from scipy.fft import rfft

    hop = size // 2
    padded = padded_slice(samples, first - hop, (frames + 1) * hop)
    windowed = np.lib.stride_tricks.sliding_window_view(padded, size)[::hop] * (_window(size) / np.float32(hop**0.5))
    return rfft(windowed, overwrite_x=True)


def pixel_powers(samples: np.ndarray, first: int, frames: int, size: int, bins: int) -> np.ndarray:
    """The powers of the lowest bins of `to_pixels`, several times as fast; shaped (bin, frame)."""
    hop = size // 2
    padded = padded_slice(samples, first - hop, (frames + -frames % C.LANES + 1) * hop).astype(np.float32, copy=False)
    return frame_powers(padded, _window(size) / np.float32(hop**0.5), min(bins, hop + 1))[:, :frames]


def from_pixels(pixels: np.ndarray) -> np.ndarray:
    """The samples from half a frame before the first frame's centre.

    >>> samples = np.arange(16.0)
    >>> np.allclose(from_pixels(to_pixels(samples, 0, 5, 8))[4:20], samples, atol=1e-5)
    True
    """
    from scipy.fft import irfft

    hop = pixels.shape[1] - 1
    halves = (irfft(pixels) * _window(2 * hop) * hop**0.5).reshape(-1, 2, hop)
    return (np.pad(halves[:, 0], ((0, 1), (0, 0))) + np.pad(halves[:, 1], ((1, 0), (0, 0)))).ravel()


def power_of(pixels: np.ndarray) -> np.ndarray:
    return pixels.real**2 + pixels.imag**2
