"""A look at the whole on-source window: some templates' SNR, and spectrograms at several Q."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.follow_up import constant_q_energy, map_frequencies_hz, snr_series, unit_chirp
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import Whitener

# Short tiles suit glitches and heavy binaries, and long ones neutron stars.
QUALITY_FACTORS = (6, 20, 64)
# A spectrogram starts this long before the window, for the track of a merger at its start.
LEAD_S = 2
SNR_POINTS, MAP_COLUMNS = 1024, 256
# About the brightest tile that Gaussian noise gives a spectrogram of some seconds.
NOISE_ENERGY = 12
BNS_MASS = 1.4


def _bns(search: SearchSettings) -> np.ndarray:
    return make_bank(BNS_MASS, BNS_MASS, f_lower_hz=max(search.f_low_hz, 30))


def least_visible_snr(whitener: Whitener, search: SearchSettings) -> float:
    """In one detector: that at which the brightest tile of two neutron stars, at the best Q, matches the noise's."""
    chirp, times_gps = unit_chirp(_bns(search), whitener, search, 0), np.linspace(-LEAD_S, 0, MAP_COLUMNS)
    brightest = max(constant_q_energy(chirp, times_gps, map_frequencies_hz(search), q).max() for q in QUALITY_FACTORS)
    return float(np.sqrt(NOISE_ENERGY / brightest))


def whole_window(
    search: CoherentSearch, whitened: Sequence[TimeSeries], window: Trials, template: np.ndarray
) -> dict[str, np.ndarray]:
    """``window_snr`` is shaped (detector, time), and ``window_energy`` (detector, Q, frequency, time).

    Each point has the most that is reached around its time. Without a ``template``, two neutron stars stand in.
    """
    settings, end_gps = search.settings, window.start_gps + window.duration_s
    snr = snr_series(
        search, whitened, template if len(template) else _bns(settings), window.start_gps, window.duration_s
    )
    map_gps, frequencies_hz = np.linspace(window.start_gps - LEAD_S, end_gps, MAP_COLUMNS), map_frequencies_hz(settings)
    energy = [[constant_q_energy(each, map_gps, frequencies_hz, q) for q in QUALITY_FACTORS] for each in whitened]
    return {
        "window_snr_gps": window.start_gps + (np.arange(SNR_POINTS) + 0.5) * window.duration_s / SNR_POINTS,
        "window_snr": snr.reshape(len(snr), SNR_POINTS, -1).max(axis=-1),
        "window_energy_gps": map_gps,
        "window_energy": np.array(energy, np.float32),
        "least_visible_snr": np.array([least_visible_snr(each, settings) for each in search.whiteners]),
    }
