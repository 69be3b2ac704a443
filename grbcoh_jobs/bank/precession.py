"""Precessing templates: an aligned-spin counterpart, seen from an orbit whose axis runs round a cone.

The signal is a sum of five harmonics (Fairhurst et al., arXiv:1908.05707). With the cone's half opening ``b`` and its
turn ``a``, harmonic ``k`` is the counterpart times ``cos(b)^(4-k) sin(b)^k exp(-i k a)``, and a phase that all share.
The opening counts from the pole that the axis is nearer to, so the first harmonic is the dominant one face-on.
"""

from __future__ import annotations

from typing import NamedTuple

import lal
import numpy as np

from grbcoh_jobs.bank.templates import in_plane_spins, total_masses_of
from grbcoh_jobs.kernels import C

# Post-Newtonian series are not followed to greater speeds, which only the ringdown has.
FASTEST = 0.55
# So that the counterpart can be had back from the dominant harmonic.
WIDEST_HALF_OPENING_RAD = 1.5
# A template's cone owes nothing to the noise: where that matters, this band stands for what a detector hears.
HEARD_HZ, HEARD_LOG_WIDTH = 90, 0.6
# A template also stands for cones that turn faster or slower. The step between them costs this mismatch on average,
# seen from the median inclination.
RATE_MISMATCH, WIDEST_RATE_RANGE, MEDIAN_INCLINATION_RAD = 0.003, 0.4, np.radians(21)


class Cones(NamedTuple):
    """In radians, shaped (template, frequency); and for each template the greatest share by which its turns stretch."""

    half_openings: np.ndarray
    turns: np.ndarray
    dominant_phases: np.ndarray
    rate_ranges: np.ndarray


def precesses(templates: np.ndarray) -> np.ndarray:
    return in_plane_spins(templates) != 0


def harmonic_sizes(half_openings: np.ndarray) -> np.ndarray:
    """Along a new first axis."""
    cosine, sine = np.cos(half_openings), np.sin(half_openings)
    return np.array([cosine ** (C.HARMONICS - 1 - k) * sine**k for k in range(C.HARMONICS)])


def orientation_factors(inclination_rad: np.ndarray, azimuth_rad: np.ndarray) -> np.ndarray:
    """Each harmonic's factor in the dominant one's handedness and in the other, shaped (2, harmonic, orientation)."""
    turned = np.array([1, 4, 6, 4, 1])[:, None] * np.exp(1j * np.arange(C.HARMONICS)[:, None] * azimuth_rad)
    return turned * np.array([harmonic_sizes(inclination_rad / 2), harmonic_sizes((inclination_rad - np.pi) / 2)])


def openings_and_rates(templates: np.ndarray, frequencies_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cosine of the angle between the orbit's axis and the total angular momentum, and the turning in rad/s.

    This is simple precession (Apostolatos et al. 1994), with the terms of Bohé et al., arXiv:1212.5520, and the black
    hole's quadrupole. Masses are shares of the total.
    """
    total, is_first = total_masses_of(templates), templates["mass1"] >= templates["mass2"]
    heavy = (np.maximum(templates["mass1"], templates["mass2"]) / total)[:, None]
    spins = np.array([templates["spin1z"], templates["spin2z"]])
    spin, other_spin = np.where(is_first, spins, spins[::-1])[..., None]
    light, total_s = 1 - heavy, total[:, None] * lal.MTSUN_SI
    eta, delta = heavy * light, heavy - light
    v = np.minimum(np.cbrt(np.pi * total_s * frequencies_hz), FASTEST)
    along, across = heavy**2 * spin + light**2 * other_spin, heavy**2 * templates["in_plane_spin"][:, None]
    orbit = eta / v * (1 + v**2 * (3 / 2 + eta / 6) + v**4 * (27 / 8 - 19 / 8 * eta + eta**2 / 24))
    orbit += eta * v**2 * heavy * spin * (5 / 2 * delta - 35 / 6 * heavy)
    total_momentum = np.hypot(orbit + along, across)
    first = 3 / 4 + eta / 2 - 3 / 4 * delta
    second = 9 / 16 + 5 / 4 * eta - eta**2 / 24 + delta * (5 / 8 * eta - 9 / 16)
    third = 27 / 32 + 3 / 16 * eta - 105 / 32 * eta**2 - eta**3 / 48
    third = third + delta * (39 / 8 * eta - 5 / 32 * eta**2 - 27 / 32)
    of_spin = v**5 * (first - 3 / 2 * v * eta * spin + v**2 * second + v**4 * third)
    return (orbit + along) / total_momentum, of_spin * total_momentum / orbit / total_s


def _rate_ranges(half_openings: np.ndarray, turns: np.ndarray, heard: np.ndarray) -> np.ndarray:
    sizes = np.sum(np.abs(orientation_factors(np.array([MEDIAN_INCLINATION_RAD]), np.zeros(1))) ** 2, axis=0)[..., None]
    weights = sizes * harmonic_sizes(half_openings) ** 2 * heard
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    of_harmonics, of_frequencies, k = weights.sum(axis=2), weights.sum(axis=0), np.arange(C.HARMONICS)[:, None]
    spread = np.sum(of_harmonics * (k - np.sum(of_harmonics * k, axis=0)) ** 2, axis=0)
    spread *= np.sum(of_frequencies * (turns - np.sum(of_frequencies * turns, axis=1, keepdims=True)) ** 2, axis=1)
    return np.minimum(C.TURN_RATES // 2 * np.sqrt(24 * RATE_MISMATCH / (spread + 1e-12)), WIDEST_RATE_RANGE)


def cones_of(templates: np.ndarray, frequencies_hz: np.ndarray, amplitudes: np.ndarray, phases: np.ndarray) -> Cones:
    """From the counterparts' shapes, which say how long each stays at a frequency: so a cone stops at the merger.

    All is 0 for a template that does not precess.
    """
    from scipy.interpolate import CubicSpline

    cones = Cones(np.zeros(phases.shape), np.zeros(phases.shape), np.zeros(phases.shape), np.zeros(len(phases)))
    chosen = np.flatnonzero(precesses(templates))
    if not len(chosen):
        return cones
    log_hz, leading = np.log(frequencies_hz), frequencies_hz ** (-5 / 3)

    def integral(per_log_hz: np.ndarray) -> np.ndarray:
        return CubicSpline(log_hz, per_log_hz, axis=1).antiderivative()(log_hz)

    # Less its leading power, a phase is smooth enough for a second derivative.
    smooth = CubicSpline(log_hz, phases[chosen] / leading, axis=1)
    curvature = smooth(log_hz, 2) - 13 / 3 * smooth(log_hz, 1) + 40 / 9 * smooth(log_hz)
    seconds_per_log_hz = np.maximum(-curvature * leading / (2 * np.pi * frequencies_hz), 0)
    cosines, rates = openings_and_rates(templates[chosen], frequencies_hz)
    heard = amplitudes[chosen] ** 2 * np.exp(-(((log_hz - np.log(HEARD_HZ)) / HEARD_LOG_WIDTH) ** 2) / 2)
    heard *= np.gradient(log_hz)
    pole = np.where(np.sum(heard * cosines, axis=1, keepdims=True) < 0, -1, 1)
    cosines, steps = pole * cosines, pole * rates * seconds_per_log_hz
    half_openings, turns = np.minimum(np.arccos(cosines) / 2, WIDEST_HALF_OPENING_RAD), integral(steps)
    turns -= np.sum(heard * turns, axis=1, keepdims=True) / heard.sum(axis=1, keepdims=True)
    found = half_openings, turns, integral(2 * (1 - cosines) * steps), _rate_ranges(half_openings, turns, heard)
    for column, values in zip(cones, found, strict=True):
        column[chosen] = values
    return cones
