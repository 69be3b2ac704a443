"""A bank is an array of `TEMPLATE` records. Masses are in solar masses, in the detector's frame."""

from __future__ import annotations

import lal
import lalsimulation
import numpy as np
from numpy.typing import ArrayLike

TEMPLATE = np.dtype(
    [
        ("id", np.int32),
        ("mass1", np.float64),
        ("mass2", np.float64),
        ("spin1z", np.float64),
        ("spin2z", np.float64),
        ("f_lower_hz", np.float64),
        ("approximant", "S40"),
    ]
)
# For a bank in which some precess. The spin is the heavier body's, and the other fields are the aligned counterpart's.
TILTED_TEMPLATE = np.dtype([*TEMPLATE.descr, ("in_plane_spin", np.float64)])


def make_bank(
    mass1: ArrayLike,
    mass2: ArrayLike,
    spin1z: ArrayLike = 0.0,
    spin2z: ArrayLike = 0.0,
    *,
    f_lower_hz: ArrayLike,
    approximant: ArrayLike = "TaylorF2",
) -> np.ndarray:
    columns = np.broadcast_arrays(np.atleast_1d(mass1), mass2, spin1z, spin2z, f_lower_hz, approximant)
    bank = np.zeros(len(columns[0]), TEMPLATE)
    bank["id"] = np.arange(len(bank))
    for name, column in zip(("mass1", "mass2", "spin1z", "spin2z", "f_lower_hz", "approximant"), columns, strict=True):
        bank[name] = column
    return bank


def by_id(templates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The templates' values, each at the index that is its ``id``."""
    table = np.zeros(templates["id"].max() + 1, values.dtype)
    table[templates["id"]] = values
    return table


def in_plane_spins(templates: np.ndarray) -> np.ndarray:
    return templates["in_plane_spin"] if "in_plane_spin" in (templates.dtype.names or ()) else np.zeros(len(templates))


def tilted(templates: np.ndarray, in_plane_spin: ArrayLike | None = None) -> np.ndarray:
    """A copy as `TILTED_TEMPLATE`, with these spins or else their own."""
    copy = np.zeros(len(templates), TILTED_TEMPLATE)
    for name in TEMPLATE.names or ():
        copy[name] = templates[name]
    copy["in_plane_spin"] = in_plane_spins(templates) if in_plane_spin is None else in_plane_spin
    return copy


def chirp_mass(mass1: ArrayLike, mass2: ArrayLike) -> np.ndarray:
    """
    >>> round(float(chirp_mass(1.4, 1.4)), 4)
    1.2188
    """
    return np.multiply(mass1, mass2) ** 0.6 / np.add(mass1, mass2) ** 0.2


def chirp_masses_of(binaries: np.ndarray | np.void) -> np.ndarray:
    return chirp_mass(binaries["mass1"], binaries["mass2"])


def total_masses_of(binaries: np.ndarray | np.void) -> np.ndarray:
    return binaries["mass1"] + binaries["mass2"]


def symmetric_mass_ratio(mass1: ArrayLike, mass2: ArrayLike) -> np.ndarray:
    """
    >>> float(symmetric_mass_ratio(3, 1))
    0.1875
    """
    return np.multiply(mass1, mass2) / np.add(mass1, mass2) ** 2


def isco_hz(total_mass: float) -> float:
    """Wave frequency at the innermost stable orbit, where TaylorF2 templates end.

    >>> round(isco_hz(2.8))
    1570
    """
    return float(1 / (6**1.5 * np.pi * total_mass * lal.MTSUN_SI))


def duration_s(mass1: float, mass2: float, f_lower_hz: float, spin1z: float = 0.0, spin2z: float = 0.0) -> float:
    """An upper bound on the time from ``f_lower_hz`` to the merger."""
    masses_kg = mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI
    inspiral_s = lalsimulation.SimInspiralChirpTimeBound(f_lower_hz, *masses_kg, spin1z, spin2z)
    return float(inspiral_s + lalsimulation.SimInspiralMergeTimeBound(*masses_kg))


def durations_s(bank: np.ndarray) -> np.ndarray:
    return np.array([duration_s(*row) for row in bank[["mass1", "mass2", "f_lower_hz", "spin1z", "spin2z"]].tolist()])


def spread_sample(bank: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` different templates, evenly spaced in the logarithm of chirp mass."""
    log_mass = np.log(chirp_masses_of(bank))
    targets = np.linspace(log_mass.min(), log_mass.max(), count)
    return bank[sorted({int(np.argmin(np.abs(log_mass - target))) for target in targets})]
