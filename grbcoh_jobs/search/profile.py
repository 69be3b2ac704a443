"""How a template's power is spread over frequency in each detector, and what follows from that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from grbcoh_jobs.bank.waveforms import EDGE_HZ, FREQUENCY_CELL_HZ, Waveform, smooth_step
from grbcoh_jobs.strain.whitening import Whitener

LOWEST_RATE_HZ = 256
# The share of its rate that a series' band may reach; interpolation needs the gap above.
BAND_FILL = 1000 / 1024
# Where a peak can lose more than this between samples, too many samples have to be looked into.
WORST_LOSS_BETWEEN_SAMPLES = 0.07


def cell_inverse_psds(whiteners: Sequence[Whitener]) -> np.ndarray:
    """Each detector's inverse PSD at the centres of the frequency cells."""
    return np.array([whitener.inverse_asd(round(2 / FREQUENCY_CELL_HZ))[1::2] ** 2 for whitener in whiteners])


@lru_cache(maxsize=16)
def _lag_phases(lags_s: tuple[float, ...], cells: int) -> np.ndarray:
    centres_hz = (np.arange(cells) + 0.5) * FREQUENCY_CELL_HZ
    return np.exp(2j * np.pi * np.outer(centres_hz, lags_s)).astype(np.complex64).view(np.float32)


@dataclass(frozen=True)
class PowerProfile:
    """``sigma`` is the template's norm in each detector, and ``shares`` the part of its square in each cell."""

    sigma: np.ndarray
    shares: np.ndarray
    cells_to_nyquist: int

    @classmethod
    def of(cls, waveform: Waveform, inverse_psds: np.ndarray) -> PowerProfile:
        cell_bins = round(waveform.length_s * FREQUENCY_CELL_HZ)
        at_centres = waveform.values[cell_bins // 2 :: cell_bins]
        power = (at_centres.real**2 + at_centres.imag**2) * inverse_psds[:, : len(at_centres)]
        total = power.sum(axis=1)
        return cls(np.sqrt(4 * FREQUENCY_CELL_HZ * total.astype(float)), power / total[:, None], inverse_psds.shape[1])

    def autocorrelation(self, lags_s: tuple[float, ...]) -> np.ndarray:
        """A matching signal's SNR at each lag after its peak, over that at the peak; shaped (detector, lag)."""
        phases = _lag_phases(lags_s, self.cells_to_nyquist)[: self.shares.shape[1]]
        return (self.shares @ phases).view(np.complex64).astype(complex)

    def filter_rate(self, highest_hz: int) -> tuple[int, np.ndarray]:
        """The lowest rate that samples the SNR series well, and the autocorrelation at half a sample and at one."""
        rate_hz = LOWEST_RATE_HZ
        while rate_hz * BAND_FILL < self.shares.shape[1] * FREQUENCY_CELL_HZ:
            rate_hz *= 2
        while True:
            correlation = self.autocorrelation((0.5 / rate_hz, 1 / rate_hz))
            if rate_hz >= highest_hz or np.abs(correlation[:, 0]).min() >= 1 - WORST_LOSS_BETWEEN_SAMPLES:
                return rate_hz, correlation
            rate_hz *= 2

    def equal_power_edges(self, bins: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each detector: the frequencies between bins, the share of power below each, and their covariance.

        The covariance is that of the SNR from below each edge, in noise of unit variance.
        """
        below = np.zeros((len(self.shares), self.shares.shape[1] + 1))
        np.cumsum(self.shares, axis=1, dtype=float, out=below[:, 1:])
        bounds_hz = np.arange(below.shape[1]) * FREQUENCY_CELL_HZ
        edges_hz = np.array([np.interp(np.arange(1, bins) / bins * row[-1], row, bounds_hz) for row in below])
        # Below the few cells that an edge cuts, its window and those of all higher edges are 1.
        first = np.maximum((edges_hz - EDGE_HZ / 2) // FREQUENCY_CELL_HZ, 0).astype(int)
        cut = first[..., None] + np.arange(round(EDGE_HZ / FREQUENCY_CELL_HZ) + 1)
        detector, last = np.arange(len(below))[:, None], self.shares.shape[1]
        cut_shares = self.shares[detector[..., None], np.minimum(cut, last - 1)] * (cut < last)
        windows = smooth_step(
            (edges_hz[:, None, :, None] - (cut[:, :, None] + 0.5) * FREQUENCY_CELL_HZ) / EDGE_HZ + 0.5
        )
        weighted, whole = np.einsum("diic->dic", windows) * cut_shares, below[detector, first]
        with_higher = np.triu(whole[..., None] + np.einsum("dic,dijc->dij", weighted, windows))
        return edges_hz, whole + weighted.sum(axis=-1), with_higher + np.triu(with_higher, 1).mT
