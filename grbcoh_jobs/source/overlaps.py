"""The data's inner products with any binary near a reference, by relative binning (Zackay et al., arXiv:1806.08792)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from grbcoh_jobs.bank.templates import duration_s
from grbcoh_jobs.bank.waveforms import inspiral_amplitude
from grbcoh_jobs.source.binaries import end_hz, masses_of, spectra
from grbcoh_jobs.strain.series import Interval, TimeSeries
from grbcoh_jobs.strain.whitening import FILTER_PAD_S, Whitener

KNOTS, CELLS_PER_HZ = 256, 8
# Arrivals in any detector, from the event's time at the geocentre.
TIMES_S = np.arange(-512, 513) / 4096


@dataclass(frozen=True)
class Heard:
    """One detector's whitened strain, whose ``weighting`` says all that was done to it but for one last ``scale``.

    With a scale of 0, the detector does not count.
    """

    whitened: TimeSeries
    whitener: Whitener
    scale: float = 1

    def kept(self, frequencies_hz: np.ndarray, times_gps: np.ndarray) -> np.ndarray:
        """The share that holes leave of the power of a chirp that passes these frequencies at these times."""
        series = self.whitened
        kept = 1.0 * ((times_gps > series.start_gps) & (times_gps < series.end_gps))
        for hole in series.weighting.holes:
            kept *= 1 - hole.removed_at(times_gps, frequencies_hz)
        return kept


def _knots_hz(low_hz: float, high_hz: float) -> np.ndarray:
    """Half follow the phase of the early inspiral, and half are evenly spaced, for the merger."""
    fine_hz = np.geomspace(low_hz, high_hz, 4096)
    early, even = low_hz / fine_hz, fine_hz / high_hz
    places = (early[0] - early) / np.ptp(early) + (even - even[0]) / np.ptp(even)
    return np.interp(np.linspace(0, 2, KNOTS), places, fine_hz)


def _hats(knots_hz: np.ndarray, frequencies_hz: np.ndarray) -> csr_array:
    """Each knot's share of each frequency, in linear interpolation."""
    places = np.interp(frequencies_hz, knots_hz, np.arange(KNOTS))
    left, columns = np.minimum(places.astype(int), KNOTS - 2), np.tile(np.arange(len(places)), 2)
    shares = np.append(left + 1 - places, places - left)
    return csr_array((shares, (np.append(left, left + 1), columns)), shape=(KNOTS, len(places)))


class Overlaps:
    """A binary is given by its *ratios* to the reference's phase at some knots.

    ``inverse_asds`` are what a signal of the reference met in each detector, at ``frequencies_hz``.
    """

    def __init__(self, heard: Sequence[Heard], gps: float, reference: np.ndarray, band_hz: Interval) -> None:
        low_hz, high_hz = band_hz[0], min(band_hz[1], end_hz(reference))
        (mass1, mass2), (spin1z, spin2z) = map(float, masses_of(reference)), reference[2:]
        lasts_s = duration_s(mass1, mass2, low_hz, spin1z, spin2z)
        length_s = 1 << int(lasts_s + 4 * FILTER_PAD_S).bit_length()
        per_cell, start_gps = length_s // CELLS_PER_HZ, int(gps) + 2 * FILTER_PAD_S - length_s
        bins = np.arange(int(np.ceil(low_hz * CELLS_PER_HZ)) * per_cell, int(high_hz * CELLS_PER_HZ) * per_cell)
        self.gps, self.frequencies_hz = gps, bins / length_s
        hz, self.knots_hz = self.frequencies_hz, _knots_hz(low_hz, high_hz)
        # One call for all, since the model's phase counts from the first frequency.
        joined_hz, places = np.unique(np.append(self.knots_hz, hz), return_inverse=True)
        phases = np.exp(1j * np.angle(spectra(reference[None], joined_hz)[0]))
        self._reference, at_bins = np.split((phases * inspiral_amplitude(joined_hz))[places], [KNOTS])
        leads_s = np.angle(at_bins[1:] * at_bins[:-1].conj()) * length_s / (2 * np.pi)
        track_gps = gps + 1 - (np.append(leads_s, leads_s[-1]) + 1) % length_s
        levelled = np.array(
            [
                each.whitener.inverse_asd(length_s)[bins] * each.scale * each.whitened.scale_at(track_gps)
                for each in heard
            ]
        )
        # The data hold the holes' weights already, so only the norms take them.
        self.inverse_asds = levelled * np.sqrt([each.kept(hz, track_gps) for each in heard])
        cells_hz = hz.reshape(-1, per_cell).mean(axis=1)
        hats, turns = _hats(self.knots_hz, cells_hz), np.exp(2j * np.pi * np.outer(cells_hz, TIMES_S))
        products, norms = [], []
        for each, whole, seen in zip(heard, levelled * at_bins, self.inverse_asds * at_bins, strict=True):
            samples = each.whitened.between(start_gps, start_gps + length_s).samples.astype(float)
            data = np.fft.rfft(samples)[bins] * np.exp(2j * np.pi * hz * (gps - start_gps))
            terms = 4 / length_s * data / np.sqrt(2 * each.whitened.rate_hz) * whole.conj()
            products.append((hats.multiply(terms.reshape(-1, per_cell).sum(axis=1)) @ turns).T)
            norms.append(hats @ (4 / length_s * np.abs(seen) ** 2).reshape(-1, per_cell).sum(axis=1))
        self._products, self._norms = [CubicSpline(TIMES_S, each) for each in products], np.array(norms)

    def weights(self, ratios: np.ndarray) -> np.ndarray:
        """Each knot's share of the power."""
        weights = np.abs(ratios) ** 2 * self._norms.sum(axis=0)
        return weights / weights.sum(axis=-1, keepdims=True)

    def ratios(self, binaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each moved in time to match the reference best; and how much later its merger then is, in seconds."""
        ratios = spectra(binaries, self.knots_hz) / self._reference
        weights = self.weights(ratios)
        offsets_hz = self.knots_hz - np.sum(weights * self.knots_hz, axis=1, keepdims=True)
        slopes = np.sum(weights * offsets_hz * np.unwrap(np.angle(ratios)), axis=1)
        slopes /= np.sum(weights * offsets_hz**2, axis=1)
        return ratios * np.exp(-1j * slopes[:, None] * self.knots_hz), slopes / (2 * np.pi)

    def squared_norms(self, ratios: np.ndarray) -> np.ndarray:
        """Shaped (binary, detector)."""
        return np.abs(ratios) ** 2 @ self._norms.T

    def at(self, detector: int, times_s: np.ndarray) -> np.ndarray:
        """Shaped (time, knot). Its product with a binary's conjugate ratios is the inner product at those times."""
        return self._products[detector](np.clip(times_s, TIMES_S[0], TIMES_S[-1]))

    def snr_series(self, ratios: np.ndarray, times_s: np.ndarray = TIMES_S) -> np.ndarray:
        """Of one binary, shaped (detector, time). A detector that heard nothing of it gives zeros."""
        sigmas = np.sqrt(self.squared_norms(ratios)) + 1e-30
        return np.array([self.at(index, times_s) @ ratios.conj() / sigma for index, sigma in enumerate(sigmas)])
