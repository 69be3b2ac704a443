"""Recognising a loud chirp in one detector, so that conditioning can spare it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from grbcoh_jobs.bank.spared import MODEST_SPIN, SPECTRUM_S, SparedChirps, spared_spectra
from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft
from grbcoh_jobs.settings import BankSettings, SearchSettings
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.excess_power import AFTER_GAP_S
from grbcoh_jobs.strain.pixels import power_of
from grbcoh_jobs.strain.series import Interval, TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

CHIRP_WINDOW_S, CHIRP_KEPT_S = 0.5, 5
CHIRP_MASS_STEP, SPINS = 0.05, (-MODEST_SPIN, 0.0, MODEST_SPIN)
SPARED_ENERGY_FRACTION = 0.7
ROUGH_FFT_S, ROUGH_KEPT_S, ROUGH_HIGH_HZ, ROUGH_FAINTEST_PART = 4, 3, 512, 0.2
# An inspiral whose climax a gap hides is known by this much before the gap.
INSPIRAL_WINDOW_S, INSPIRAL_KEPT_S, INSPIRAL_HIGH_HZ = 2.5, 7, 256


def _energy_in_window(spectra: np.ndarray, window: np.ndarray) -> np.ndarray:
    """For each chirp and time shift. ``window`` has the rate of the chirps' complex series."""
    from scipy.fft import ifft, irfft, rfft

    weights = rfft(window.astype(np.float32), spectra.shape[-1])
    return irfft(weights * rfft(power_of(ifft(spectra))).conj())


def _heard(whitened: TimeSeries, first: int, count: int, rate_hz: int) -> np.ndarray:
    """Whether each time of an excerpt lies outside the series' gaps, at ``rate_hz``."""
    gps = whitened.start_gps + (first + np.arange(0, count, whitened.rate_hz // rate_hz)) / whitened.rate_hz
    heard = np.ones(len(gps), bool)
    for gap in (each for each in whitened.weighting.holes if each.is_gap):
        heard[slice(*np.searchsorted(gps, gap[:2]))] = False
    return heard


class ChirpRecogniser:
    """Tells whether the half second around a loud excursion is a binary's chirp, with a small bank of its own.

    That follows the ``region`` of the search's bank. What lies in the series' gaps is left out of the chirps too.
    """

    def __init__(
        self,
        whitener: Whitener,
        chirp_mass_range: tuple[float, float],
        search: SearchSettings,
        precession: bool = False,
        region: BankSettings | None = None,
    ) -> None:
        self._whitener, self._high_hz = whitener, search.f_high_hz
        self._spared = SparedChirps(chirp_mass_range, search.f_low_hz, precession, region)
        self._size = SPECTRUM_S * whitener.rate_hz // 2
        self._window = round(CHIRP_WINDOW_S * whitener.rate_hz)
        self._last_recognised = 0

    @classmethod
    def of_run(cls, analysis: Analysis, whitener: Whitener) -> ChirpRecogniser:
        settings = analysis.settings
        region = analysis.user_bank_region or settings.bank
        return cls(whitener, analysis.chirp_mass_range, settings.search, settings.bank.precession, region)

    def _whitened(self, mass_step: float, spins: tuple[float, ...], kept_s: float, high_hz: float) -> np.ndarray:
        spectra = spared_spectra(self._spared, mass_step, spins, kept_s, high_hz)
        return spectra * self._whitener.inverse_asd(SPECTRUM_S)[: spectra.shape[1]]

    @cached_property
    def _chirps(self) -> tuple[np.ndarray, np.ndarray]:
        """Conjugated whitened spectra, and for each time shift their energy inside the window."""
        spectra = self._whitened(CHIRP_MASS_STEP, SPINS, CHIRP_KEPT_S, self._high_hz)
        spectra = np.pad(spectra, ((0, 0), (0, self._size - spectra.shape[1])))
        return spectra.conj(), _energy_in_window(spectra, np.ones(self._window // 2))

    def _fractions(self, whitened: TimeSeries, peak: int, faintest_part: float) -> Iterator[tuple[int, float]]:
        """Each chirp's index and share, from the last recognised on: a distance scan shows one signal many times."""
        first = peak - self._window // 2
        excerpt = padded_slice(whitened.samples, first, self._window).astype(float)
        heard = _heard(whitened, first, self._window, whitened.rate_hz // 2)
        spectrum, is_cut = np.fft.rfft(excerpt, 2 * self._size)[: self._size].astype(np.complex64), not heard.all()
        excess_energy = max(np.sum(excerpt**2) - self._window * heard.mean(), 1.0)
        fft, correlation, (chirps, energies) = inverse_fft(self._size), aligned_zeros(self._size), self._chirps
        for index in np.argsort(np.abs(np.arange(len(chirps)) - self._last_recognised), kind="stable"):
            fft(np.multiply(spectrum, chirps[index], out=correlation))
            energy = _energy_in_window(chirps[index].conj(), heard) if is_cut else energies[index]
            energy = np.maximum(energy, faintest_part * heard.mean() * energies[index].max())
            yield index, float(np.max(np.abs(correlation) ** 2 / (energy + 1e-30))) / self._size**2 / excess_energy

    def recognises(self, whitened: TimeSeries, peak: int, faintest_part: float) -> bool:
        """Whether one chirp accounts for most of the excess energy around a sample.

        Only those parts of a chirp count in full that have ``faintest_part`` of the power of its loudest.
        """
        for index, fraction in self._fractions(whitened, peak, faintest_part):
            if fraction >= SPARED_ENERGY_FRACTION:
                self._last_recognised = index
                return True
        return False

    @cached_property
    def _rough_chirps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_chirps`, for a thinner and shorter family in the low band; and the least energy that counts in full."""
        spectra = self._whitened(2 * CHIRP_MASS_STEP, (-0.9, 0.0, 0.7), ROUGH_KEPT_S, ROUGH_HIGH_HZ)
        spectra = spectra[:, :: SPECTRUM_S // ROUGH_FFT_S]
        energy = _energy_in_window(spectra, np.ones(round(CHIRP_WINDOW_S * ROUGH_HIGH_HZ)))
        least = ROUGH_FAINTEST_PART * energy.max(axis=1, keepdims=True)
        return spectra.conj(), np.maximum(energy, least), least

    def holds_chirp(self, whitened: TimeSeries, sample: int, least_energy: float) -> bool:
        """Whether a chirp near its climax has this squared SNR around a sample. Quick, for what is not very loud."""
        (chirps, energies, least), first = self._rough_chirps, sample - self._window // 2
        if not (heard := _heard(whitened, first, self._window, ROUGH_HIGH_HZ)).all():
            energies = np.maximum(_energy_in_window(chirps.conj(), heard), least)
        excerpt = padded_slice(whitened.samples, first, self._window)
        return bool(np.max(_squared_snrs(chirps, energies, excerpt, ROUGH_FFT_S * whitened.rate_hz)) >= least_energy)

    @cached_property
    def _inspirals(self) -> tuple[np.ndarray, np.ndarray]:
        """As `_chirps`, for a longer window in the lowest band."""
        spectra = self._whitened(CHIRP_MASS_STEP, SPINS, INSPIRAL_KEPT_S, INSPIRAL_HIGH_HZ)
        energy = _energy_in_window(spectra, np.ones(round(INSPIRAL_WINDOW_S * INSPIRAL_HIGH_HZ)))
        return spectra.conj(), np.maximum(energy, 0.01 * energy.max(axis=1, keepdims=True))

    def inspiral_energy(self, whitened: TimeSeries, gap_gps: Interval) -> float:
        """The greatest squared SNR, in the seconds before a gap, of a chirp that merges in it."""
        count = round(INSPIRAL_WINDOW_S * whitened.rate_hz)
        excerpt = padded_slice(whitened.samples, whitened.index(gap_gps[0]) - count, count)
        latest_s = min(INSPIRAL_WINDOW_S + gap_gps[1] - gap_gps[0] + AFTER_GAP_S, SPECTRUM_S)
        mergers = slice(round(INSPIRAL_WINDOW_S * INSPIRAL_HIGH_HZ), round(latest_s * INSPIRAL_HIGH_HZ))
        return float(np.max(_squared_snrs(*self._inspirals, excerpt, SPECTRUM_S * whitened.rate_hz)[:, mergers]))


def _squared_snrs(chirps: np.ndarray, energies: np.ndarray, excerpt: np.ndarray, size: int) -> np.ndarray:
    """For each chirp and time of merger from the excerpt's start, by an FFT of ``size`` samples."""
    from scipy.fft import ifft

    correlation = ifft(chirps * np.fft.rfft(excerpt, size)[: chirps.shape[1]].astype(np.complex64))
    return power_of(correlation) / energies * np.float32(2 * chirps.shape[1] / size)
