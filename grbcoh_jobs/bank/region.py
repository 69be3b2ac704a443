"""The masses and spins that a bank is meant to cover."""

from __future__ import annotations

from itertools import pairwise

import lalsimulation
import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.bank.remnant import bright_templates
from grbcoh_jobs.bank.templates import chirp_mass, chirp_masses_of, in_plane_spins, make_bank
from grbcoh_jobs.errors import BadInput
from grbcoh_jobs.lal_tools import waveform_name
from grbcoh_jobs.settings import BankSettings, Intervals

# Other pipelines' names for their own TaylorF2.
TAYLOR_F2_ALIASES = ("SPAtmplt", "FindChirpSP")
# Narrower bands would have more templates doubled at their seams, and wider ones make slower nodes.
BAND_CHIRP_MASS_RATIO = 1.2
EDGE_SHARE = 0.08


def known_approximant(name: str) -> str:
    """LALSimulation's name for a frequency-domain waveform, or `BadInput`."""
    spelt = "TaylorF2" if name.lower() in map(str.lower, TAYLOR_F2_ALIASES) else waveform_name(name)
    if not (spelt and lalsimulation.SimInspiralImplementedFDApproximants(getattr(lalsimulation, spelt))):
        raise BadInput(f"{name!r} is no frequency-domain waveform of LALSimulation; use TaylorF2 or IMRPhenomD, say")
    return spelt


def templates_of(
    region: BankSettings, f_lower_hz: ArrayLike, mass1: np.ndarray, mass2: np.ndarray, *spins: np.ndarray
) -> np.ndarray:
    """Templates with the region's waveforms."""
    light, heavy = known_approximant(region.approximant), known_approximant(region.heavy_approximant)
    is_light = mass1 + mass2 <= region.heavy_total_mass * (1 + 1e-6)
    names = np.where(is_light, light.encode(), heavy.encode())
    return make_bank(mass1, mass2, *spins, f_lower_hz=f_lower_hz, approximant=names)


def spin_limit(region: BankSettings, masses: np.ndarray) -> np.ndarray:
    return np.where(masses <= region.ns_mass_max, region.ns_spin_max, region.bh_spin_max)


def mass1_range(region: BankSettings, mass2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(region.mass1_min, mass2), np.minimum(region.mass1_max, region.total_mass_max - mass2)


def corner_templates(region: BankSettings, f_low_hz: float) -> np.ndarray:
    """The lightest binary, and the heaviest ones."""
    mass2 = np.linspace(region.mass2_min, region.heaviest_mass2, 5)
    lightest, heaviest = mass1_range(region, mass2)
    mass1, mass2 = np.append(lightest[0], heaviest), np.append(mass2[0], mass2)
    return templates_of(region, f_low_hz, mass1, mass2, spin_limit(region, mass1), spin_limit(region, mass2))


def chirp_mass_bands(region: BankSettings) -> Intervals:
    corners = corner_templates(region, 0)
    masses = chirp_masses_of(corners)
    count = max(1, round(np.log(masses.max() / masses.min()) / np.log(BAND_CHIRP_MASS_RATIO)))
    edges = np.geomspace(masses.min(), masses.max(), count + 1).tolist()
    return tuple(pairwise(edges))


def mass1_for(chirp: float, mass2: np.ndarray) -> np.ndarray:
    """
    >>> mass1_for(float(chirp_mass(10, 1.4)), np.array([1.4])).round(4).tolist()
    [10.0]
    """
    ratio = np.geomspace(0.01, 1000, 4000)
    return mass2 * np.exp(np.interp(np.log(chirp / mass2), np.log(chirp_mass(ratio, 1)), np.log(ratio)))


def _with_spins(region: BankSettings, f_low_hz: float, masses: np.ndarray, unit: np.ndarray) -> np.ndarray:
    signals = templates_of(region, f_low_hz, *masses, *(spin_limit(region, masses) * (2 * unit - 1)))
    if not region.em_bright:
        return signals
    return signals[bright_templates(signals, region.ns_mass_max, region.em_bright_redshift)]


def draw_probes(
    region: BankSettings, band: tuple[float, float], f_low_hz: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to ``count`` binaries in a band of chirp mass, some on each of its edges."""
    mass2_grid = np.linspace(region.mass2_min, region.heaviest_mass2, 2001)

    def mass1_limits(mass2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = mass1_range(region, mass2)
        lightest, heaviest = mass1_for(band[0], mass2), mass1_for(band[1], mass2)
        return np.maximum(low, lightest * (1 - 1e-6)), np.minimum(high, heaviest * (1 + 1e-6))

    possible = mass2_grid[np.less_equal(*mass1_limits(mass2_grid))]
    unit = np.clip(rng.uniform(-EDGE_SHARE / 2, 1 + EDGE_SHARE / 2, (4, count)), 0, 1)
    mass2 = possible[0] * (possible[-1] / possible[0]) ** unit[0] ** 1.5  # templates crowd at extreme ratios
    low, high = mass1_limits(mass2)
    return _with_spins(region, f_low_hz, np.array([low * (high / low) ** unit[1], mass2]), unit[2:])


def draw_signals(region: BankSettings, f_low_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Binaries spread evenly in the logarithm of each mass, and in spin."""
    unit = rng.random((4, count * (20 if region.em_bright else 1)))
    mass2 = region.mass2_min * (region.heaviest_mass2 / region.mass2_min) ** unit[0]
    low, high = mass1_range(region, mass2)
    return _with_spins(region, f_low_hz, np.array([low * (high / low) ** unit[1], mass2]), unit[2:])[:count]


def dark_share(region: BankSettings, rng: np.random.Generator) -> float:
    """Of the region's NSBH binaries, taken evenly in masses and spin, the share that leaves no disc."""
    low, high = (region.mass1_min, region.mass2_min, -1), (region.mass1_max, region.heaviest_mass2, 1)
    mass1, mass2, spin = rng.uniform(low, high, (40_000, 3)).T
    mixed = (mass2 <= region.ns_mass_max) & (mass1 > region.ns_mass_max) & (mass1 + mass2 <= region.total_mass_max)
    binaries = make_bank(mass1[mixed], mass2[mixed], spin[mixed] * region.bh_spin_max, f_lower_hz=0)
    bright = bright_templates(binaries, region.ns_mass_max, region.em_bright_redshift)
    return float(1 - bright.mean()) if mixed.any() else 0.0


def region_around(bank: np.ndarray, settings: BankSettings) -> BankSettings:
    """The least region that holds a user's bank."""
    masses, spins = np.array([bank["mass1"], bank["mass2"]]), np.abs([bank["spin1z"], bank["spin2z"]])
    spins = np.hypot(spins, in_plane_spins(bank) * [masses[0] >= masses[1], masses[0] < masses[1]])
    (light, heavy), is_star = np.sort(masses, axis=0), masses <= settings.ns_mass_max
    limits = {
        "mass1_min": heavy.min(),
        "mass1_max": heavy.max(),
        "mass2_min": light.min(),
        "mass2_max": light.max(),
        "total_mass_max": (light + heavy).max() * (1 + 1e-9),
        "ns_spin_max": spins[is_star].max(initial=0),
        "bh_spin_max": spins[~is_star].max(initial=0),
    }
    lightest_model, heaviest_model = bank["approximant"][np.argsort(light + heavy)[[0, -1]]]
    limits["heavy_total_mass"] = (light + heavy)[bank["approximant"] == heaviest_model].min()
    waveforms = {"approximant": lightest_model.decode(), "heavy_approximant": heaviest_model.decode()}
    return settings.model_copy(update=limits | waveforms)


def holds_masses(region: BankSettings, binaries: np.ndarray | np.void) -> np.ndarray:
    light, heavy = np.sort([binaries["mass1"], binaries["mass2"]], axis=0)
    low, high = mass1_range(region, light)
    return (region.mass2_min <= light) & (light <= region.mass2_max) & (low <= heavy) & (heavy <= high)
