"""Gating: loud glitches are tapered out of the strain, and loud chirps are left in.

The decision looks at one detector alone, so it treats slid trials, injections and the on-source alike.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.bank.waveforms import last_seconds
from grbcoh_jobs.search.fft import aligned_zeros, inverse_fft
from grbcoh_jobs.settings import ConditioningSettings, SearchSettings
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

CHIRP_WINDOW_S = 0.5
CHIRP_FFT_S = 8
CHIRP_KEPT_S = 5
# Signals outside a narrow bank are spared too. Heavier chirps look like blips, so they need a bank that has them.
ALWAYS_SPARED_CHIRP_MASSES = (0.8, 7.0)
CHIRP_MASS_STEP = 0.05
SPARED_ENERGY_FRACTION = 0.7
CLUSTER_GAP_S = 0.25
MAX_PASSES = 40


class ChirpRecogniser:
    """Tells whether the half second around a loud excursion is a binary's chirp, with a small bank of its own."""

    def __init__(self, whitener: Whitener, chirp_mass_range: tuple[float, float], search: SearchSettings) -> None:
        self._whitener, self._search = whitener, search
        self._lightest = min(chirp_mass_range[0], ALWAYS_SPARED_CHIRP_MASSES[0])
        self._heaviest = max(chirp_mass_range[1], ALWAYS_SPARED_CHIRP_MASSES[1]) * 1.2
        self._size = CHIRP_FFT_S * whitener.rate_hz // 2
        self._window = round(CHIRP_WINDOW_S * whitener.rate_hz)

    def _family(self) -> np.ndarray:
        chirp_masses = np.exp(np.arange(np.log(self._lightest), np.log(self._heaviest), CHIRP_MASS_STEP))
        mass, ratio, spin = np.array(list(product(chirp_masses, (1.0, 3.0, 8.0), (-0.6, 0.0, 0.6)))).T
        mass2 = mass * (1 + ratio) ** 0.2 / ratio**0.6
        bank = make_bank(ratio * mass2, mass2, spin, spin, f_lower_hz=self._search.f_low_hz, approximant="IMRPhenomD")
        # Heavier than this, a merger is over below the band.
        return bank[(bank["mass1"] + bank["mass2"]) * self._search.f_low_hz < 20_000]

    @cached_property
    def _chirps(self) -> tuple[np.ndarray, np.ndarray]:
        """Conjugated whitened spectra, and for each time shift the inverse of their energy inside the window."""
        inverse_asd = self._whitener.inverse_asd(CHIRP_FFT_S)[: self._size]
        chirps = (last_seconds(row, CHIRP_KEPT_S, CHIRP_FFT_S, self._search.f_high_hz) for row in self._family())
        spectra = np.array([padded_slice(chirp, 0, self._size) * inverse_asd for chirp in chirps])
        window = np.fft.rfft(np.ones(self._window // 2), self._size)
        energy = np.fft.irfft(window * np.fft.rfft(np.abs(np.fft.ifft(spectra)) ** 2).conj())
        floor = 0.01 * energy.max(axis=1, keepdims=True)
        return spectra.conj(), (1 / np.maximum(energy, floor)).astype(np.float32)

    def explained_fraction(self, whitened: TimeSeries, peak: int) -> float:
        """The largest share of the excess energy around a sample that one chirp accounts for."""
        excerpt = padded_slice(whitened.samples, peak - self._window // 2, self._window).astype(float)
        spectrum = np.fft.rfft(excerpt, 2 * self._size)[: self._size].astype(np.complex64)
        excess_energy = max(np.sum(excerpt**2) - self._window, 1.0)
        fft, correlation, best = inverse_fft(self._size), aligned_zeros(self._size), 0.0
        for chirp, inverse_energy in zip(*self._chirps, strict=True):
            np.multiply(spectrum, chirp, out=fft.input_for(correlation))
            fft.into(correlation)
            best = max(best, float(np.max(np.abs(correlation) ** 2 * inverse_energy)))
        return best / self._size**2 / excess_energy


def _excursions(whitened: TimeSeries, settled: np.ndarray, threshold: float) -> list[tuple[int, slice]]:
    """The peak and extent of each cluster of loud samples, loudest first."""
    loud = np.flatnonzero((np.abs(whitened.samples) > threshold) & ~settled)
    clusters = np.split(loud, np.flatnonzero(np.diff(loud) > CLUSTER_GAP_S * whitened.rate_hz) + 1) if len(loud) else []
    found = [(int(at[np.argmax(np.abs(whitened.samples[at]))]), slice(at[0], at[-1] + 1)) for at in clusters]
    return sorted(found, key=lambda excursion: -abs(whitened.samples[excursion[0]]))


def gate_and_whiten(
    strain: TimeSeries, whitener: Whitener, chirps: ChirpRecogniser, settings: ConditioningSettings
) -> tuple[TimeSeries, np.ndarray]:
    """Whitened strain without its loud glitches, and the GPS times of the gates."""
    gated, gates = strain.with_samples(strain.samples.copy()), []
    whitened, settled = whitener.whiten(gated), np.zeros(len(strain.samples), bool)
    ringing_s = whitener.length_s // 2 + int(np.ceil(settings.gate_half_width_s + settings.gate_taper_s))
    for _ in range(MAX_PASSES):
        excursions, new_gates = _excursions(whitened, settled, settings.gate_threshold), list[float]()
        if not excursions:
            break
        for peak, extent in excursions:
            gps = strain.start_gps + peak / strain.rate_hz
            if any(abs(gps - other) < ringing_s for other in new_gates):
                continue  # may be a louder glitch ringing in the whitening filter: look again once that is gone
            if chirps.explained_fraction(whitened, peak) >= SPARED_ENERGY_FRACTION:
                settled[extent] = True
            else:
                new_gates.append(gps)
        for gps in new_gates:
            zeroed = gps - settings.gate_half_width_s, gps + settings.gate_half_width_s
            gated.erase(*zeroed, settings.gate_taper_s)
            settled[gated.index(zeroed[0]) : gated.index(zeroed[1])] = True
            start, end = max(int(gps) - ringing_s, strain.start_gps), min(int(gps) + 1 + ringing_s, strain.end_gps)
            redone = whitener.whiten(gated.between(start - ringing_s, end + ringing_s)).between(start, end)
            whitened.samples[whitened.index(start) : whitened.index(end)] = redone.samples
        gates += new_gates
    return whitened, np.sort(gates)
