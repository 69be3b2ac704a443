"""Aligned-spin binaries, as rows of: log chirp mass, log mass ratio, and the spins of the heavier and lighter body."""

from __future__ import annotations

from dataclasses import dataclass

import lal
import lalsimulation
import numpy as np

from grbcoh_jobs.bank.templates import chirp_mass
from grbcoh_jobs.settings import SourceSettings
from grbcoh_jobs.strain.series import STRAIN_UNIT

MODEL = "IMRPhenomXAS"
LEAST_MASS, LEAST_MASS_RATIO = 0.5, 1 / 40
# Of a frequency times the total mass. The ringdown is over well before, and the model ends soon after.
HIGHEST_GEOMETRIC_FREQUENCY = 0.2


def binary_of(mass1: float, mass2: float, spin1z: float, spin2z: float) -> np.ndarray:
    spins = (spin1z, spin2z) if mass1 >= mass2 else (spin2z, spin1z)
    return np.array([np.log(chirp_mass(mass1, mass2)), -abs(np.log(mass2 / mass1)), *spins])


def masses_of(binaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """
    >>> np.round(masses_of(binary_of(1.4, 10, 0, 0)), 6).tolist()
    [10.0, 1.4]
    """
    ratio = np.exp(binaries[..., 1])
    heavier = np.exp(binaries[..., 0]) * (1 + ratio) ** 0.2 / ratio**0.6
    return heavier, ratio * heavier


def end_hz(binary: np.ndarray) -> float:
    return float(HIGHEST_GEOMETRIC_FREQUENCY / (sum(masses_of(binary)) * lal.MTSUN_SI))


def spectra(binaries: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    """The plus polarisation, face-on at 1 Mpc and with the merger at time 0; shaped (binary, frequency)."""
    sequence, options = lal.CreateREAL8Vector(len(frequencies_hz)), lal.CreateDict()
    sequence.data[:] = frequencies_hz
    found = np.empty((len(binaries), len(frequencies_hz)), complex)
    for row, (mass1, mass2, spin1, spin2) in enumerate(np.column_stack([*masses_of(binaries), binaries[:, 2:]])):
        plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(
            *(0, mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, 0, 0, spin1, 0, 0, spin2),
            *(frequencies_hz[0], 1e6 * lal.PC_SI, 0, options, getattr(lalsimulation, MODEL), sequence),
        )
        found[row] = plus.data.data
    return found / STRAIN_UNIT


@dataclass(frozen=True)
class BinaryPrior:
    """Even in both masses, in the detector's frame, and in both spins."""

    settings: SourceSettings
    ns_mass_max: float

    def _spin_limits(self, binaries: np.ndarray) -> np.ndarray:
        is_star = np.stack(masses_of(binaries), axis=-1) <= self.ns_mass_max
        return np.where(is_star, self.settings.ns_spin_max, self.settings.bh_spin_max)

    def log_density(self, binaries: np.ndarray) -> np.ndarray:
        (heavier, lighter), limits = masses_of(binaries), self._spin_limits(binaries)
        is_inside = (lighter >= LEAST_MASS) & (lighter <= heavier) & (lighter >= LEAST_MASS_RATIO * heavier)
        is_inside &= np.all(np.abs(binaries[:, 2:]) <= limits, axis=1)
        return np.where(is_inside, np.log(heavier * lighter / limits.prod(axis=1)), -np.inf)

    def nearest(self, binary: np.ndarray) -> np.ndarray:
        """With its mass ratio and spins inside the prior."""
        moved = np.array([binary[0], max(binary[1], 0.99 * np.log(LEAST_MASS_RATIO)), *binary[2:]])
        moved[2:] = np.clip(moved[2:], -self._spin_limits(moved), self._spin_limits(moved))
        return moved
