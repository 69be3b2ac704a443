"""The chirps that conditioning spares: some hundreds of binaries that match the last moments of any signal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from grbcoh_jobs.bank.precessing_signals import draw_wide_cones, precessing_waveform
from grbcoh_jobs.bank.region import corner_templates, mass1_for, mass1_range, spin_limit
from grbcoh_jobs.bank.templates import chirp_masses_of, make_bank, total_masses_of
from grbcoh_jobs.bank.waveforms import last_seconds
from grbcoh_jobs.settings import BankSettings

SPECTRUM_S = 8
# Signals outside a narrow bank are spared too. Heavier chirps look like blips, so they need a bank that has them.
ALWAYS_SPARED_CHIRP_MASSES, MASS_RATIOS, MODEST_SPIN = (0.8, 7.0), (1.0, 3.0, 8.0), 0.6
# A bank's more extreme binaries are spared at these shares of their greatest spin, and this far apart in mass ratio.
SPIN_SHARES, RATIO_STEP = (-1, -0.5, 0, 0.5, 1), 1.6
# A wide cone comes in pulses, each of which looks like a glitch. Over half a second, so many random ones stand for all.
WIDE_CONES = 400


def _extreme_binaries(region: BankSettings, mass_step: float) -> np.ndarray:
    """Those of a region whose mass ratio or spin the modest chirps lack, as rows of both masses and both spins."""
    corners, found = corner_templates(region, 0), set()
    lightest, heaviest = np.quantile(chirp_masses_of(corners), [0, 1])
    fine = np.geomspace(region.mass2_min, region.heaviest_mass2, 200)
    low, high = mass1_range(region, fine)
    for mass in np.geomspace(lightest, heaviest, int(np.log(heaviest / lightest) / mass_step) + 2):
        primaries = mass1_for(mass, fine)
        held = np.flatnonzero((primaries > 0.99 * low) & (primaries < 1.01 * high))
        steps = np.log(primaries[held] / fine[held]) / np.log(RATIO_STEP)
        # From the greatest ratio down.
        for index in held[np.unique(np.round(steps[:1] - steps), return_index=True)[1]]:
            masses = np.array([primaries[index], fine[index]])
            for spins in np.outer(SPIN_SHARES, spin_limit(region, masses)):
                if masses[0] > MASS_RATIOS[-1] * masses[1] or abs(spins[0]) > MODEST_SPIN:
                    found.add((*masses, *spins))
    return np.reshape(sorted(found), (-1, 4))


@dataclass(frozen=True)
class SparedChirps:
    """Modest aligned chirps over a range of chirp mass, a bank's extreme ones, and with precession wide cones too."""

    chirp_mass_range: tuple[float, float]
    f_low_hz: float
    precession: bool
    region: BankSettings | None

    def binaries(self, mass_step: float, spins: tuple[float, ...]) -> np.ndarray:
        """In order of chirp mass."""
        lightest = min(self.chirp_mass_range[0], ALWAYS_SPARED_CHIRP_MASSES[0])
        heaviest = max(self.chirp_mass_range[1], ALWAYS_SPARED_CHIRP_MASSES[1]) * 1.2
        chirp_masses = np.exp(np.arange(np.log(lightest), np.log(heaviest), mass_step))
        mass, ratio, spin = np.array(list(product(chirp_masses, MASS_RATIOS, spins))).T
        mass2 = mass * (1 + ratio) ** 0.2 / ratio**0.6
        bank = make_bank(ratio * mass2, mass2, spin, spin, f_lower_hz=self.f_low_hz, approximant="IMRPhenomD")
        if self.region and len(extreme := _extreme_binaries(self.region, mass_step)):
            bank = np.append(bank, make_bank(*extreme.T, f_lower_hz=self.f_low_hz, approximant="IMRPhenomXAS"))
        # Heavier than this, a merger is over below the band.
        bank = bank[total_masses_of(bank) * self.f_low_hz < 20_000]
        return bank[np.argsort(chirp_masses_of(bank).round(4), kind="stable")]


@lru_cache(maxsize=3)
def spared_spectra(
    spared: SparedChirps, mass_step: float, spins: tuple[float, ...], kept_s: float, high_hz: float
) -> np.ndarray:
    """Of their last seconds, shaped (chirp, multiple of ``1 / SPECTRUM_S`` Hz). All detectors share them."""
    spectra = [last_seconds(row, kept_s, SPECTRUM_S, high_hz) for row in spared.binaries(mass_step, spins)]
    for cone in draw_wide_cones(spared.f_low_hz, WIDE_CONES) if spared.precession else ():
        whole = precessing_waveform(cone, SPECTRUM_S, high_hz)
        spectra.append(last_seconds(cone["twin"], kept_s, SPECTRUM_S, high_hz, whole))
    return np.array(spectra)
