"""Whether a binary can power a gamma-ray burst."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.bank.templates import symmetric_mass_ratio

# The stiffest equation of state that PyCBC tabulates. It disrupts most easily, so it drops the fewest binaries.
EQUATION_OF_STATE = "2H"
LIGHTEST_STAR, HEAVIEST_STAR = 1.0, 2.83
# The fit of Foucart, Hinderer and Nissanke (arXiv:1807.00011).
ALPHA, BETA, GAMMA = 0.406, 0.139, 0.255
HALVINGS = 44


def _roots(function: Callable[[np.ndarray], np.ndarray], negative_at: ArrayLike, positive_at: np.ndarray) -> np.ndarray:
    for _ in range(HALVINGS):
        middle = (negative_at + positive_at) / 2
        is_negative = function(middle) < 0
        negative_at = np.where(is_negative, middle, negative_at)
        positive_at = np.where(is_negative, positive_at, middle)
    return middle


def _last_orbits(spin: np.ndarray, tilt_rad: np.ndarray) -> np.ndarray:
    """Radii of the innermost stable spherical orbits, in the hole's masses: each between the polar and the equatorial.

    PyCBC's own solver takes one hole at a time, which is too slow for the prior's many binaries.
    """
    from pycbc.neutron_stars import ISCO_solution, ISSO_eq_at_pole, PG_ISSO_eq

    polar = _roots(lambda radius: ISSO_eq_at_pole(radius, spin), 5, np.full(len(spin), 6.0))
    return _roots(lambda radius: PG_ISSO_eq(radius, spin, tilt_rad), polar, ISCO_solution(spin, tilt_rad))


def leaves_disc(
    light_mass: np.ndarray, heavy_mass: np.ndarray, spin: ArrayLike, tilt_rad: ArrayLike, *, ns_mass_max: float
) -> np.ndarray:
    """Two neutron stars do; a star and a black hole if the fit of Foucart et al. 2018 leaves mass outside the hole."""
    from pycbc.neutron_stars import initialize_eos

    bright = heavy_mass <= ns_mass_max
    mixed = ~bright & (light_mass <= min(ns_mass_max, HEAVIEST_STAR))
    if mixed.any():
        columns = np.array(np.broadcast_arrays(heavy_mass, light_mass, spin, tilt_rad), float)
        hole, star, spins, tilts_rad = columns[:, mixed]
        eta, (compactness, _) = symmetric_mass_ratio(hole, star), initialize_eos(star, EQUATION_OF_STATE)
        torn = ALPHA * (1 - 2 * compactness) / np.cbrt(eta) + GAMMA
        bright[mixed] = torn > BETA * _last_orbits(np.abs(spins), tilts_rad) * compactness / eta
    return bright


def bright_templates(bank: np.ndarray, ns_mass_max: float, redshift_max: float = 0) -> np.ndarray:
    """One flag for each template. A lighter star is torn more easily, so the greatest possible redshift decides."""
    spin = np.where(bank["mass1"] >= bank["mass2"], bank["spin1z"], bank["spin2z"])
    masses = np.sort([bank["mass1"], bank["mass2"]], axis=0)
    light, heavy = masses / np.clip(masses[0] / LIGHTEST_STAR, 1, 1 + redshift_max)
    return leaves_disc(light, heavy, np.abs(spin), np.where(spin < 0, np.pi, 0), ns_mass_max=ns_mass_max)
