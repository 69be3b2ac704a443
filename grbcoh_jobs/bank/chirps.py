"""Recognising a loud chirp in one detector, so that gating can spare it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.bank.precessing_signals import draw_wide_cones, precessing_waveform
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.bank.waveforms import last_seconds
from grbcoh_jobs.kernels.fft import aligned_zeros, inverse_fft
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.pixels import power_of
from grbcoh_jobs.strain.series import TimeSeries, padded_slice
from grbcoh_jobs.strain.whitening import Whitener

CHIRP_WINDOW_S = 0.5
CHIRP_FFT_S = 8
CHIRP_KEPT_S = 5
# Signals outside a narrow bank are spared too. Heavier chirps look like blips, so they need a bank that has them.
ALWAYS_SPARED_CHIRP_MASSES = (0.8, 7.0)
CHIRP_MASS_STEP, MASS_RATIOS = 0.05, (1.0, 3.0, 8.0)
SPARED_ENERGY_FRACTION = 0.7
ROUGH_FFT_S, ROUGH_KEPT_S, ROUGH_HIGH_HZ, ROUGH_FAINTEST_PART = 4, 3, 512, 0.2
# A wide cone comes in pulses, each of which looks like a burst. Over half a second, so many random ones stand for all.
WIDE_CONES = 400


def _energy_in_window(spectra: np.ndarray, samples: int) -> np.ndarray:
    """For each chirp and time shift."""
    window = np.fft.rfft(np.ones(samples), spectra.shape[1])
    return np.fft.irfft(window * np.fft.rfft(np.abs(np.fft.ifft(spectra)) ** 2).conj()).astype(np.float32)


@dataclass(frozen=True)
class _Spared:
    """The chirps that are spared: aligned ones over a range of chirp mass, and with precession wide cones too."""

    lightest: float
    heaviest: float
    f_low_hz: float
    precession: bool

    def family(self, mass_step: float, spins: tuple[float, ...]) -> np.ndarray:
        chirp_masses = np.exp(np.arange(np.log(self.lightest), np.log(self.heaviest), mass_step))
        mass, ratio, spin = np.array(list(product(chirp_masses, MASS_RATIOS, spins))).T
        mass2 = mass * (1 + ratio) ** 0.2 / ratio**0.6
        bank = make_bank(ratio * mass2, mass2, spin, spin, f_lower_hz=self.f_low_hz, approximant="IMRPhenomD")
        # Heavier than this, a merger is over below the band.
        return bank[(bank["mass1"] + bank["mass2"]) * self.f_low_hz < 20_000]


@lru_cache(maxsize=2)
def _spectra(
    spared: _Spared, mass_step: float, spins: tuple[float, ...], kept_s: float, high_hz: float
) -> list[np.ndarray]:
    """Of their last seconds. They are kept, since all detectors share them."""
    spectra = [last_seconds(row, kept_s, CHIRP_FFT_S, high_hz) for row in spared.family(mass_step, spins)]
    for cone in draw_wide_cones(spared.f_low_hz, WIDE_CONES) if spared.precession else ():
        whole = precessing_waveform(cone, CHIRP_FFT_S, high_hz)
        spectra.append(last_seconds(cone["twin"], kept_s, CHIRP_FFT_S, high_hz, whole))
    return spectra


class ChirpRecogniser:
    """Tells whether the half second around a loud excursion is a binary's chirp, with a small bank of its own."""

    def __init__(
        self,
        whitener: Whitener,
        chirp_mass_range: tuple[float, float],
        search: SearchSettings,
        precession: bool = False,
    ) -> None:
        self._whitener, self._high_hz = whitener, search.f_high_hz
        lightest = min(chirp_mass_range[0], ALWAYS_SPARED_CHIRP_MASSES[0])
        heaviest = max(chirp_mass_range[1], ALWAYS_SPARED_CHIRP_MASSES[1]) * 1.2
        self._spared = _Spared(lightest, heaviest, search.f_low_hz, precession)
        self._size = CHIRP_FFT_S * whitener.rate_hz // 2
        self._window = round(CHIRP_WINDOW_S * whitener.rate_hz)
        self._last_recognised = 0

    @classmethod
    def of_run(cls, analysis: Analysis, whitener: Whitener) -> ChirpRecogniser:
        return cls(whitener, analysis.chirp_mass_range, analysis.settings.search, analysis.settings.bank.precession)

    @cached_property
    def _chirps(self) -> tuple[np.ndarray, np.ndarray]:
        """Conjugated whitened spectra, and for each time shift their energy inside the window."""
        inverse_asd = self._whitener.inverse_asd(CHIRP_FFT_S)[: self._size]
        chirps = _spectra(self._spared, CHIRP_MASS_STEP, (-0.6, 0.0, 0.6), CHIRP_KEPT_S, self._high_hz)
        spectra = np.array([padded_slice(chirp, 0, self._size) * inverse_asd for chirp in chirps])
        return spectra.conj(), _energy_in_window(spectra, self._window // 2)

    def _fractions(self, whitened: TimeSeries, peak: int, faintest_part: float) -> Iterator[tuple[int, float]]:
        """Each chirp's index and share, starting with the last that was recognised."""
        excerpt = padded_slice(whitened.samples, peak - self._window // 2, self._window).astype(float)
        spectrum = np.fft.rfft(excerpt, 2 * self._size)[: self._size].astype(np.complex64)
        excess_energy = max(np.sum(excerpt**2) - self._window, 1.0)
        fft, correlation, (chirps, energies) = inverse_fft(self._size), aligned_zeros(self._size), self._chirps
        for index in np.argsort(np.abs(np.arange(len(chirps)) - self._last_recognised), kind="stable"):
            fft(np.multiply(spectrum, chirps[index], out=correlation))
            energy = np.maximum(energies[index], faintest_part * energies[index].max())
            yield index, float(np.max(np.abs(correlation) ** 2 / energy)) / self._size**2 / excess_energy

    def explained_fraction(self, whitened: TimeSeries, peak: int, faintest_part: float) -> float:
        """The largest share of the excess energy around a sample that one chirp accounts for.

        Only those parts of a chirp count in full that have ``faintest_part`` of the power of its loudest.
        """
        return max((fraction for _, fraction in self._fractions(whitened, peak, faintest_part)), default=0.0)

    def recognises(self, whitened: TimeSeries, peak: int, faintest_part: float) -> bool:
        """Whether that share is enough. One chirp settles it, and a ladder shows the same signal again and again."""
        for index, fraction in self._fractions(whitened, peak, faintest_part):
            if fraction >= SPARED_ENERGY_FRACTION:
                self._last_recognised = index
                return True
        return False

    @cached_property
    def _rough_chirps(self) -> tuple[np.ndarray, np.ndarray]:
        """As `_chirps`, for a thinner and shorter family in the low band, whose faint parts count for less."""
        inverse_asd = self._whitener.inverse_asd(CHIRP_FFT_S)[: CHIRP_FFT_S * ROUGH_HIGH_HZ]
        chirps = _spectra(self._spared, 2 * CHIRP_MASS_STEP, (-0.9, 0.0, 0.7), ROUGH_KEPT_S, ROUGH_HIGH_HZ)
        spectra = np.array([(chirp * inverse_asd)[:: CHIRP_FFT_S // ROUGH_FFT_S] for chirp in chirps])
        energy = _energy_in_window(spectra, round(CHIRP_WINDOW_S * ROUGH_HIGH_HZ))
        return spectra.conj(), np.maximum(energy, ROUGH_FAINTEST_PART * energy.max(axis=1, keepdims=True))

    def holds_chirp(self, whitened: TimeSeries, sample: int, least_energy: float) -> bool:
        """Whether a chirp near its climax has this squared SNR around a sample. Quick, for what is not very loud."""
        from scipy.fft import ifft

        (chirps, energies), size = self._rough_chirps, ROUGH_FFT_S * whitened.rate_hz
        excerpt = padded_slice(whitened.samples, sample - self._window // 2, self._window)
        correlation = ifft(chirps * np.fft.rfft(excerpt, size)[: chirps.shape[1]].astype(np.complex64))
        return bool(np.max(power_of(correlation) / energies) * 2 * chirps.shape[1] / size >= least_energy)
