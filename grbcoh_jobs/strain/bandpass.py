"""High-passing and resampling in one step, a piece at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from grbcoh_jobs.kernels.fft import DOUBLE, RealTransforms
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.series import TimeSeries

Reader = Callable[[int, int], TimeSeries]

PIECE_S = 128
# Both edges are error functions, whose ringing dies as a Gaussian: to 1e-12 within the edge time below.
HIGH_PASS_WIDTH_FRACTION = 1 / 32
LOW_PASS_WIDTH_HZ = 2.5


def edge_s(f_low_hz: float) -> int:
    """Time that the filter spoils at each end of the data."""
    return int(np.ceil(1.2 / min(f_low_hz * HIGH_PASS_WIDTH_FRACTION, LOW_PASS_WIDTH_HZ)))


@lru_cache(maxsize=8)
def _response(length_s: int, search: SearchSettings) -> np.ndarray:
    from scipy.special import ndtr

    frequencies_hz = np.fft.rfftfreq(length_s * search.sample_rate_hz, 1 / search.sample_rate_hz)
    high_pass = ndtr((frequencies_hz / search.f_low_hz - 1) / HIGH_PASS_WIDTH_FRACTION + 4)
    return high_pass * ndtr((search.sample_rate_hz / 2 - frequencies_hz) / LOW_PASS_WIDTH_HZ - 5.5)


def band_pass(
    read: Reader, start_gps: int, end_gps: int, search: SearchSettings, fft: RealTransforms = DOUBLE
) -> TimeSeries:
    """The search's band at the search's rate. ``read`` is asked for `edge_s` more at each end."""
    edge, rate_hz = edge_s(search.f_low_hz), search.sample_rate_hz
    out = TimeSeries(np.empty((end_gps - start_gps) * rate_hz, np.float32), start_gps, rate_hz)
    piece_s = min(PIECE_S, 1 << (end_gps - start_gps + 2 * edge - 1).bit_length())
    response: np.ndarray = _response(piece_s, search).astype(fft.dtype)
    for start in range(start_gps, end_gps, piece_s - 2 * edge):
        end = min(start + piece_s - 2 * edge, end_gps)
        raw = read(start - edge, end + edge)
        spectrum = fft.forward(raw.samples, piece_s * raw.rate_hz)[: len(response)]
        filtered = fft.inverse(spectrum * response) * (rate_hz / raw.rate_hz)
        out.samples[out.index(start) : out.index(end)] = filtered[edge * rate_hz : (edge + end - start) * rate_hz]
    return out
