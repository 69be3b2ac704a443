"""A close look at one moment: each detector's SNR series and time-frequency map, at its own true time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.series import TimeSeries, padded_slice

SNR_TIMES_S = np.arange(-256, 256) / 1024
MAP_TIMES_S = np.arange(-192, 64) / 128
MAP_ROWS, MAP_FFT_S, QUALITY_FACTOR = 48, 8, 16


def map_frequencies_hz(search: SearchSettings) -> np.ndarray:
    return np.geomspace(search.f_low_hz, search.f_high_hz, MAP_ROWS)


def follow_up_dtype(detectors: int) -> np.dtype:
    """``index`` is the row of the trial or the injection. Times count from ``arrival_gps``."""
    return np.dtype(
        [
            ("set_name", "S32"),
            ("index", np.int64),
            ("arrival_gps", np.float64, (detectors,)),
            ("snr", np.float32, (detectors, len(SNR_TIMES_S))),
            ("energy", np.float32, (detectors, MAP_ROWS, len(MAP_TIMES_S))),
        ]
    )


def constant_q_energy(whitened: TimeSeries, gps: float, frequencies_hz: np.ndarray) -> np.ndarray:
    """Energy in Gaussian tiles, with mean 1 in white noise; shaped (frequency, time)."""
    size, rate_hz = MAP_FFT_S * whitened.rate_hz, whitened.rate_hz
    first = round((gps - whitened.start_gps) * rate_hz) - size // 2
    spectrum = np.fft.rfft(padded_slice(whitened.samples, first, size).astype(float))[:-1]
    tiles = np.exp(-(((np.arange(size // 2) / MAP_FFT_S / frequencies_hz[:, None] - 1) * QUALITY_FACTOR / 2) ** 2))
    energy = np.abs(np.fft.ifft(spectrum * tiles, norm="forward")) ** 2 / (
        size * np.sum(tiles**2, axis=1, keepdims=True)
    )
    start, per_column = (
        round((MAP_FFT_S / 2 + MAP_TIMES_S[0]) * rate_hz / 2),
        round(np.diff(MAP_TIMES_S)[0] * rate_hz / 2),
    )
    shown = energy[:, start - per_column // 2 :][:, : per_column * len(MAP_TIMES_S)]
    return shown.reshape(MAP_ROWS, -1, per_column).max(axis=-1)


def follow_up(
    search: CoherentSearch, whitened: Sequence[TimeSeries], template: np.ndarray, arrival_gps: np.ndarray
) -> np.void:
    """``whitened`` holds each detector's strain around its own arrival time, which slides set whole seconds apart."""
    record = np.zeros(1, follow_up_dtype(len(whitened)))[0]
    record["arrival_gps"], slid_s = arrival_gps, np.round(arrival_gps - arrival_gps[0]).astype(int)
    lined_up = [
        TimeSeries(each.samples, each.start_gps - int(by), each.rate_hz)
        for each, by in zip(whitened, slid_s, strict=True)
    ]
    window = Trials.single(arrival_gps[0] - 1, 2, len(whitened))
    filtered = next(search.filter_bank(lined_up, window, template))
    in_window_s = arrival_gps - slid_s - window.start_gps - search.central_delays_s
    for index, series in enumerate(whitened):
        samples = np.round((in_window_s[index] + SNR_TIMES_S) * search.settings.trigger_rate_hz)
        record["snr"][index] = np.abs(filtered.snr_at(index, 0, samples))
        record["energy"][index] = constant_q_energy(series, arrival_gps[index], map_frequencies_hz(search.settings))
    return record
