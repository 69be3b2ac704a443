"""A bank is an array of `TEMPLATE` records. Masses are in solar masses, in the detector's frame.

``in_plane_spin`` is the heavier body's. Where it is not 0 the template precesses, and the rest describes its *twin*.
"""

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
        ("in_plane_spin", np.float64),
    ]
)


def make_bank(
    mass1: ArrayLike,
    mass2: ArrayLike,
    spin1z: ArrayLike = 0.0,
    spin2z: ArrayLike = 0.0,
    *,
    f_lower_hz: ArrayLike,
    approximant: ArrayLike = "TaylorF2",
    in_plane_spin: ArrayLike = 0.0,
) -> np.ndarray:
    columns = np.broadcast_arrays(np.atleast_1d(mass1), mass2, spin1z, spin2z, f_lower_hz, approximant, in_plane_spin)
    bank = np.zeros(len(columns[0]), TEMPLATE)
    for name, column in zip(TEMPLATE.names or (), (np.arange(len(bank)), *columns), strict=True):
        bank[name] = column
    return bank


def chirp_mass(mass1: ArrayLike, mass2: ArrayLike) -> np.ndarray:
    """
    >>> round(float(chirp_mass(1.4, 1.4)), 4)
    1.2188
    """
    return np.multiply(mass1, mass2) ** 0.6 / np.add(mass1, mass2) ** 0.2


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


def split_bank(bank: np.ndarray, chunks: int) -> list[np.ndarray]:
    """Deal templates out in order of chirp mass, so that each chunk is an even sample of the bank."""
    ordered = bank[np.argsort(chirp_mass(bank["mass1"], bank["mass2"]), kind="stable")]
    return [ordered[chunk::chunks] for chunk in range(chunks)]


def spread_sample(bank: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` different templates, evenly spaced in the logarithm of chirp mass."""
    log_mass = np.log(chirp_mass(bank["mass1"], bank["mass2"]))
    targets = np.linspace(log_mass.min(), log_mass.max(), count)
    return bank[sorted({int(np.argmin(np.abs(log_mass - target))) for target in targets})]
