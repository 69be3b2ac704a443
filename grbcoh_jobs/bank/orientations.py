"""A precessing template's best orientation: from which side, how fast its cone turns, and when."""

from __future__ import annotations

from functools import cache

import numpy as np

from grbcoh_jobs.bank.precession import orientation_factors
from grbcoh_jobs.kernels import C

# Of the total angular momentum, along which a jet points.
MAX_INCLINATION_RAD = np.radians(30)
# A cone turns about evenly in frequency to the power of 1 less this. Wider bins would blur a shift in time.
WIDTH_POWER, WIDEST_BIN_HZ = 1.7, 20


@cache
def _factors() -> np.ndarray:
    """Of directions that are spread evenly, as a sunflower's seeds are."""
    steps = np.arange(C.DIRECTIONS)
    inclinations_rad = np.arccos(1 - (1 - np.cos(MAX_INCLINATION_RAD)) * steps / (C.DIRECTIONS - 1 / 2))
    factors = orientation_factors(inclinations_rad, steps * np.pi * (3 - np.sqrt(5)))
    return np.stack([factors.real, factors.imag], axis=2).astype(np.float32)


class ConeBins:
    """Bins across a band in which a cone stands nearly still. ``edges`` count in multiples of ``step_hz``.

    Shifts in time are whole samples at ``rate_hz``.
    """

    def __init__(self, low_hz: float, high_hz: float, step_hz: float, rate_hz: int) -> None:
        from scipy.optimize import brentq

        steps = np.arange(int(low_hz / step_hz), int(high_hz / step_hz) + 1)

        def counts(log_scale: float) -> np.ndarray:
            widths = np.clip(np.exp(log_scale) * steps**WIDTH_POWER, 1, WIDEST_BIN_HZ / step_hz)
            return np.append(0, np.cumsum(1 / widths))

        # A band of fewer steps than bins leaves the last bins empty.
        is_narrow = len(steps) <= C.CONE_BINS
        below = counts(-30 if is_narrow else brentq(lambda each: counts(each)[-1] - C.CONE_BINS, -30, 10))
        places = np.interp(np.arange(C.CONE_BINS + 1), below, range(len(below)))
        self.edges = steps[0] + np.round(places).astype(np.int64)
        self.frequencies_hz = (self.edges[1:] + self.edges[:-1] - 1) / 2 * step_hz
        shifts = np.exp(
            2j * np.pi / rate_hz * np.outer(np.arange(-C.MOST_SHIFT, C.MOST_SHIFT + 1), self.frequencies_hz)
        )
        self._layout = C.Orientations(
            factors=_factors(),
            cycles_per_sample=(self.frequencies_hz / rate_hz).astype(np.float32),
            shifts=np.stack([shifts.real, shifts.imag], axis=1).astype(np.float32),
        )

    def best_orientations(
        self,
        cones: np.ndarray,
        rate_ranges: np.ndarray,
        shares: np.ndarray,
        templates: np.ndarray,
        terms: np.ndarray,
        responses: np.ndarray,
        delay_samples: np.ndarray,
        snr_exponent: int = 0,
        least_slope: float = 0,
    ) -> np.ndarray:
        """A ``C.Oriented`` for each peak, in order of template, with the Occam factor of Eq. (21).

        kernels/api.h gives the arrays' shapes. Only that factor depends on the last two arguments.
        """
        found = np.zeros(len(templates), C.Oriented)
        unit = responses / np.linalg.norm(responses, axis=1, keepdims=True)
        C.best_orientations(
            *(self._layout, shares.shape[1], len(shares)),
            *(np.ascontiguousarray(each, np.float32) for each in (cones, rate_ranges, shares)),
            *(len(found), templates.astype(np.int64)),
            *(np.ascontiguousarray(each, np.float32) for each in (terms, delay_samples)),
            *(unit.astype(np.complex64, order="C"), snr_exponent, least_slope, found),
        )
        return found
