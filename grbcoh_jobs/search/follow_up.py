"""A close look at one moment: each detector's SNR series and time-frequency map, at its own true time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from grbcoh_jobs.bank.templates import durations_s
from grbcoh_jobs.bank.waveforms import make_waveform
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.filter import BLOCK_LENGTHS_S
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

SNR_TIMES_S = np.arange(-256, 256) / 1024
MAP_TIMES_S = np.arange(-192, 64) / 128
MAP_ROWS, MAP_MARGIN_S, QUALITY_FACTOR = 48, 3, 16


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


def constant_q_energy(
    whitened: TimeSeries, times_gps: np.ndarray, frequencies_hz: np.ndarray, quality: float = QUALITY_FACTOR
) -> np.ndarray:
    """Energy in Gaussian tiles, with mean 1 in white noise; the most around each of some evenly spaced times.

    It is shaped (frequency, time).
    """
    rate_hz, length_s = whitened.rate_hz, 2 ** math.ceil(math.log2(np.ptp(times_gps) + 2 * MAP_MARGIN_S))
    size = length_s * rate_hz
    first = round((times_gps.mean() - whitened.start_gps) * rate_hz) - size // 2
    spectrum = np.fft.rfft(padded_slice(whitened.samples, first, size).astype(float))[:-1]
    edges_s = np.append(times_gps, 2 * times_gps[-1] - times_gps[-2]) - (times_gps[1] - times_gps[0]) / 2
    edges = np.round(((edges_s - whitened.start_gps) * rate_hz - first) / 2).astype(int)

    def row(frequency_hz: float) -> np.ndarray:
        tile = np.exp(-(((np.arange(size // 2) / length_s / frequency_hz - 1) * quality / 2) ** 2))
        energy = np.abs(np.fft.ifft(spectrum * tile, norm="forward")) ** 2 / (size * np.sum(tile**2))
        return np.maximum.reduceat(energy, edges)[:-1]

    return np.array([*map(row, frequencies_hz)])


def unit_chirp(template: np.ndarray, whitener: Whitener, search: SearchSettings, gps: float) -> TimeSeries:
    """A bank of one template as a whitened signal of SNR 1 that merges at ``gps``, without any precession."""
    length_s = next(each for each in BLOCK_LENGTHS_S if each >= durations_s(template)[0] + 4 * MAP_MARGIN_S)
    values, size = make_waveform(template[0], length_s, search.f_high_hz).values, length_s * search.sample_rate_hz
    start_gps = int(gps) + 2 * MAP_MARGIN_S - length_s
    delay = np.exp(-2j * np.pi * np.arange(len(values)) * (gps - start_gps) / length_s)
    samples = np.fft.irfft(values * whitener.inverse_asd(length_s)[: len(values)] * delay, size)
    return TimeSeries((samples / np.linalg.norm(samples)).astype(np.float32), start_gps, search.sample_rate_hz)


def snr_series(
    search: CoherentSearch, whitened: Sequence[TimeSeries], template: np.ndarray, start_gps: float, duration_s: float
) -> np.ndarray:
    """Shaped (detector, time), at the triggers' rate, for a signal that passes the geocentre from ``start_gps`` on."""
    window = Trials.single(start_gps, math.ceil(duration_s), len(whitened))
    filtered = next(search.filter_bank(whitened, window, template))
    samples = np.arange(round(duration_s * search.settings.trigger_rate_hz), dtype=float)
    return np.abs([filtered.snr_at(detector, 0, samples) for detector in range(len(whitened))])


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
        record["energy"][index] = constant_q_energy(
            series, arrival_gps[index] + MAP_TIMES_S, map_frequencies_hz(search.settings)
        )
    return record
