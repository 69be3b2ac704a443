"""Random precessing NSBH signals, for placing a bank and for checking one."""

from __future__ import annotations

import lal
import lalsimulation
import numpy as np

from grbcoh_jobs.bank.orientations import MAX_INCLINATION_RAD
from grbcoh_jobs.bank.precession import HEARD_HZ, openings_and_rates
from grbcoh_jobs.bank.region import draw_signals
from grbcoh_jobs.bank.remnant import bright_templates
from grbcoh_jobs.bank.templates import TEMPLATE, chirp_masses_of, tilted
from grbcoh_jobs.settings import BankSettings

PRECESSING_MODEL = "IMRPhenomXP"
WIDE_CONE_REGION = BankSettings(mass1_min=6, mass1_max=28, mass2_max=3.6, total_mass_max=32, bh_spin_max=0.998)
# A signal's aligned-spin counterpart (stored as `twin`), the black hole's spin in the orbit's plane, and the
# orientation of the total angular momentum.
PRECESSING = np.dtype(
    [("twin", TEMPLATE), *((name, float) for name in ("in_plane_spin", "inclination_rad", "phi_rad", "psi_rad"))]
)


def draw_masses(region: BankSettings, f_low_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Those of so many binaries of the region that have a black hole, whether or not they leave a disc."""
    aligned = draw_signals(region.model_copy(update={"em_bright": False}), f_low_hz, count, rng)
    return aligned[aligned["mass1"] > region.ns_mass_max]


def with_tilted_spins(region: BankSettings, binaries: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Isotropic spins of any size, seen within 30 degrees of face-on or face-away."""
    drawn = np.zeros(len(binaries), PRECESSING)
    spin, tilt = rng.uniform(0, region.bh_spin_max or 0.98, len(drawn)), np.arccos(rng.uniform(-1, 1, len(drawn)))
    drawn["twin"], drawn["in_plane_spin"] = binaries, spin * np.sin(tilt)
    drawn["twin"]["spin1z"], drawn["twin"]["spin2z"] = spin * np.cos(tilt), 0
    cosine = rng.uniform(np.cos(MAX_INCLINATION_RAD), 1, len(drawn)) * rng.choice([-1, 1], len(drawn))
    drawn["inclination_rad"] = np.arccos(cosine)
    drawn["phi_rad"], drawn["psi_rad"] = rng.uniform(0, 2 * np.pi, (2, len(drawn)))
    return drawn


def draw_precessing(region: BankSettings, f_low_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return with_tilted_spins(region, draw_masses(region, f_low_hz, 20 * count, rng)[:count], rng)


def draw_to_cover(
    region: BankSettings, f_low_hz: float, count: int, rng: np.random.Generator, band: tuple[float, float] = (0, np.inf)
) -> np.ndarray:
    """Those of so many binaries that a bank's precessing templates are for, in a band of chirp mass."""
    binaries = draw_masses(region, f_low_hz, count, rng)
    in_band = np.digitize(chirp_masses_of(binaries), band) == 1
    drawn = with_tilted_spins(region, binaries[in_band], rng)
    if region.em_bright:
        drawn = drawn[bright_templates(drawn["twin"], region.ns_mass_max, region.em_bright_redshift)]
    return drawn


def draw_wide_cones(f_low_hz: float, count: int) -> np.ndarray:
    """Always the same ones: signals whose spin across the orbit's axis outweighs the angular momentum along it."""
    drawn = draw_precessing(WIDE_CONE_REGION, f_low_hz, 20 * count, np.random.default_rng(0))
    cosines, _ = openings_and_rates(as_templates(drawn), np.array([HEARD_HZ]))
    return drawn[np.abs(cosines[:, 0]) < np.cos(np.pi / 4)][:count]


def as_templates(signals: np.ndarray) -> np.ndarray:
    return tilted(signals["twin"], signals["in_plane_spin"])


def source_arguments(signal: np.void) -> tuple[float, ...]:
    """The first 14 of LALSimulation's waveform functions, for spins that are given at the lower frequency."""
    aligned = signal["twin"]
    masses_kg = aligned["mass1"] * lal.MSUN_SI, aligned["mass2"] * lal.MSUN_SI
    in_plane = signal["in_plane_spin"]
    tilt, spin = np.arctan2(in_plane, aligned["spin1z"]), np.hypot(in_plane, aligned["spin1z"])
    inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        signal["inclination_rad"], signal["phi_rad"], tilt, 0, 0, spin, 0, *masses_kg, float(aligned["f_lower_hz"]), 0
    )
    return *masses_kg, *spins, 1e6 * lal.PC_SI, inclination, 0, 0, 0, 0


def precessing_waveform(signal: np.void, length_s: int, f_high_hz: float) -> np.ndarray:
    """In one detector, at multiples of ``1 / length_s`` Hz."""
    f_low_hz, model = float(signal["twin"]["f_lower_hz"]), getattr(lalsimulation, PRECESSING_MODEL)
    plus, cross = lalsimulation.SimInspiralChooseFDWaveform(
        *source_arguments(signal), 1 / length_s, f_low_hz, f_high_hz, f_low_hz, lal.CreateDict(), model
    )
    seen = plus.data.data * np.cos(signal["psi_rad"]) + cross.data.data * np.sin(signal["psi_rad"])
    return seen[: int(f_high_hz * length_s)] / np.abs(seen).max()
