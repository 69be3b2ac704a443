"""Fitting factors: a signal's best match, over time and phase, with the templates that the search would use.

Only the templates nearest to a signal are tried, so each is a lower bound.
"""

from __future__ import annotations

from collections.abc import Iterator

import lal
import lalsimulation
import numpy as np
from scipy.spatial import KDTree

from grbcoh_jobs.bank.embedding import Embedding
from grbcoh_jobs.bank.region import draw_signals
from grbcoh_jobs.bank.templates import TEMPLATE, chirp_mass
from grbcoh_jobs.bank.waveforms import make_waveform
from grbcoh_jobs.kernels.fft import inverse_fft
from grbcoh_jobs.settings import BankSettings, SearchSettings
from grbcoh_jobs.strain.series import padded_slice

# A match depends only on the difference between two chirps, so they may wrap around in so short an FFT.
LENGTH_S = 8
OVERSAMPLING = 4
NEIGHBOURS, PRECESSING_NEIGHBOURS = 8, 150
BAND_WIDTH, BAND_MARGIN = 0.2, 0.1
PRECESSING_MODEL, MAX_INCLINATION_RAD = "IMRPhenomXP", np.radians(30)
# A signal's aligned twin, the black hole's spin in the orbit's plane, and the view of the total angular momentum.
PRECESSING = np.dtype(
    [("twin", TEMPLATE), *((name, float) for name in ("in_plane_spin", "inclination_rad", "phi_rad", "psi_rad"))]
)


def draw_precessing(region: BankSettings, f_low_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """The region's NSBH binaries with isotropic spins of any size, within 30 degrees of face-on or face-away."""
    twins = draw_signals(region.model_copy(update={"em_bright": False}), f_low_hz, 20 * count, rng)
    twins = twins[twins["mass1"] > region.ns_mass_max][:count]
    drawn = np.zeros(len(twins), PRECESSING)
    spin, tilt = rng.uniform(0, region.bh_spin_max or 0.98, len(drawn)), np.arccos(rng.uniform(-1, 1, len(drawn)))
    twins["spin1z"], twins["spin2z"] = spin * np.cos(tilt), 0
    drawn["twin"], drawn["in_plane_spin"] = twins, spin * np.sin(tilt)
    cosine = rng.uniform(np.cos(MAX_INCLINATION_RAD), 1, len(drawn)) * rng.choice([-1, 1], len(drawn))
    drawn["inclination_rad"] = np.arccos(cosine)
    drawn["phi_rad"], drawn["psi_rad"] = rng.uniform(0, 2 * np.pi, (2, len(drawn)))
    return drawn


def _precessing_waveform(signal: np.void, f_high_hz: float) -> np.ndarray:
    twin, f_low_hz = signal["twin"], float(signal["twin"]["f_lower_hz"])
    masses_kg = twin["mass1"] * lal.MSUN_SI, twin["mass2"] * lal.MSUN_SI
    tilt, spin = np.arctan2(signal["in_plane_spin"], twin["spin1z"]), np.hypot(signal["in_plane_spin"], twin["spin1z"])
    inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        signal["inclination_rad"], signal["phi_rad"], tilt, 0, 0, spin, 0, *masses_kg, f_low_hz, 0
    )
    plus, cross = lalsimulation.SimInspiralChooseFDWaveform(
        *(*masses_kg, *spins, 1e6 * lal.PC_SI, inclination, 0, 0, 0, 0, 1 / LENGTH_S, f_low_hz, f_high_hz, f_low_hz),
        *(lal.CreateDict(), getattr(lalsimulation, PRECESSING_MODEL)),
    )
    seen = plus.data.data * np.cos(signal["psi_rad"]) + cross.data.data * np.sin(signal["psi_rad"])
    return seen[: int(f_high_hz * LENGTH_S)] / np.abs(seen).max()


class Matcher:
    """For one bank, and an inverse PSD at multiples of ``1 / LENGTH_S`` Hz from 0."""

    def __init__(self, bank: np.ndarray, inverse_psd: np.ndarray, search: SearchSettings) -> None:
        self._bank, self._f_high_hz, self._size = (
            bank,
            search.f_high_hz,
            OVERSAMPLING * LENGTH_S * search.sample_rate_hz // 2,
        )
        self._bins = np.arange(int(search.f_low_hz * LENGTH_S), int(search.f_high_hz * LENGTH_S))
        self._inverse_psd = inverse_psd
        self._inverse_asd = np.sqrt(inverse_psd[: self._bins[-1] + 1]).astype(np.float32)

    def _neighbours(self, signals: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each signal's index and nearest templates, one band of chirp mass at a time."""
        in_bank, in_signals = (np.log(chirp_mass(each["mass1"], each["mass2"])) for each in (self._bank, signals))
        bands = np.floor(in_signals / BAND_WIDTH)
        for band in np.unique(bands):
            chosen, distance = np.flatnonzero(bands == band), np.abs(in_bank - (band + 0.5) * BAND_WIDTH)
            near = self._bank[distance <= max(BAND_WIDTH / 2 + BAND_MARGIN, distance.min())]
            typical = np.append(signals[chosen], near[:: len(near) // 1000 + 1])
            embedding = Embedding(self._bins / LENGTH_S, self._inverse_psd[self._bins], typical)
            tree, wanted = KDTree(embedding.coordinates(near)), range(1, min(count, len(near)) + 1)
            yield from zip(
                chosen, near[tree.query(embedding.coordinates(signals[chosen]), list(wanted))[1]], strict=True
            )

    def _unit(self, waveform: np.ndarray) -> np.ndarray:
        white = padded_slice(waveform.astype(np.complex64), 0, len(self._inverse_asd)) * self._inverse_asd
        return white / np.linalg.norm(white)

    def matches(self, waveform: np.ndarray, templates: np.ndarray) -> np.ndarray:
        """Of a spectrum at multiples of ``1 / LENGTH_S`` Hz, with each template."""
        signal, fft, found = self._unit(waveform), inverse_fft(self._size), np.zeros(len(templates))
        for index, template in enumerate(templates):
            product = signal * self._unit(make_waveform(template, LENGTH_S, self._f_high_hz).values).conj()
            found[index] = np.abs(fft(padded_slice(product, 0, self._size))).max()
        return np.minimum(found, 1)

    def aligned_fitting_factors(self, signals: np.ndarray) -> np.ndarray:
        found = np.zeros(len(signals))
        for index, templates in self._neighbours(signals, NEIGHBOURS):
            found[index] = self.matches(
                make_waveform(signals[index], LENGTH_S, self._f_high_hz).values, templates
            ).max()
        return found

    def precessing_fitting_factors(self, signals: np.ndarray) -> np.ndarray:
        found = np.zeros(len(signals))
        for index, templates in self._neighbours(signals["twin"], PRECESSING_NEIGHBOURS):
            found[index] = self.matches(_precessing_waveform(signals[index], self._f_high_hz), templates).max()
        return found
