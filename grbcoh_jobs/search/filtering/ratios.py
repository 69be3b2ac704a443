"""The frequencies at which a template's ratio to its reference is taken, and the noise's weight at each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from grbcoh_jobs.bank.waveforms import PHASING_ORDERS, post_newtonian_chirp, smooth_step
from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.references import Band, Group
from grbcoh_jobs.strain.series import padded_slice
from grbcoh_jobs.strain.whitening import Whitener

# Fine enough for the narrowest line that a whitening filter can have.
FINE_LENGTH_S = 32


def knot_interpolation(knots_hz: np.ndarray, frequencies_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cubic that goes straight on beyond the ends: the first of four knots (frequency,), and their weights (4,
    frequency).
    """
    inside_hz = np.clip(frequencies_hz, knots_hz[0], knots_hz[-1])
    first = np.clip(np.searchsorted(knots_hz, inside_hz, side="right") - 2, 0, len(knots_hz) - 4)
    nodes_hz = knots_hz[first + np.arange(4)[:, None]]

    def lagrange(at_hz: np.ndarray) -> np.ndarray:
        others = [np.delete(nodes_hz, node, axis=0) for node in range(4)]
        return np.array(
            [np.prod((at_hz - rest) / (own - rest), axis=0) for own, rest in zip(nodes_hz, others, strict=True)]
        )

    slopes = (lagrange(inside_hz + 1e-3) - lagrange(inside_hz - 1e-3)) / 2e-3
    return first, lagrange(inside_hz) + slopes * (frequencies_hz - inside_hz)


class RatioGrid:
    """The bins of an FFT of ``length_s`` at ``rate_hz``, from ``taper_hz`` below the band.

    The ratio fades to 0 over that width at both ends, so that its filter is short.
    """

    def __init__(self, band: Band, length_s: int, rate_hz: int, taper_hz: float) -> None:
        self.band, self.length_s, self.bins = band, length_s, length_s * rate_hz
        self.first_bin = int(np.floor((band.knots_hz[0] - taper_hz) * length_s))
        self.frequencies_hz = (self.first_bin + np.arange(self.bins)) / length_s
        top_hz = min(self.frequencies_hz[-1], band.high_hz + taper_hz)
        from_ends_hz = np.minimum(self.frequencies_hz - self.frequencies_hz[0], top_hz - self.frequencies_hz)
        self.taper = smooth_step(from_ends_hz / taper_hz)
        first_knots, weights = knot_interpolation(band.knots_hz, self.frequencies_hz)
        run_knots, run_starts = np.unique(first_knots, return_index=True)
        self.layout = C.Grid(
            run_starts=np.append(run_starts, self.bins).astype(np.int32),
            run_knots=run_knots.astype(np.int32),
            weights=np.pad(weights, ((0, 0), (0, C.PADDING))).astype(np.float32),
            taper=self.taper.astype(np.float32),
            frequencies_hz=self.frequencies_hz.astype(np.float32),
            knots=len(band.knots_hz),
            runs=len(run_knots),
            bins=self.bins,
            first_bin=self.first_bin,
        )

    def ratio(self, group: Group, template: int) -> np.ndarray:
        """Conjugated; shaped (real or imaginary, bin)."""
        parts = np.empty((2, self.bins + C.PADDING), np.float32)
        C.make_ratio(group.tracks, self.layout, template, *parts)
        return parts[:, : self.bins]


@lru_cache(maxsize=32)
def ratio_grid(band: Band, length_s: int, rate_hz: int, taper_hz: float) -> RatioGrid:
    return RatioGrid(band, length_s, rate_hz, taper_hz)


def whole_band_grid(band: Band, length_s: int, rate_hz: int) -> RatioGrid:
    """Its tapers lie in the gap between the top of the band and its alias."""
    return ratio_grid(band, length_s, rate_hz, min((rate_hz - band.high_hz + band.knots_hz[0]) / 2 - 0.25, 64))


class BandPower:
    """How the squared norm of a band's references is spread over frequency, in each detector."""

    def __init__(self, band: Band, whiteners: Sequence[Whitener]) -> None:
        self._band, self._whiteners = band, whiteners

    @cached_property
    def fine(self) -> np.ndarray:
        """Shaped (detector, bin), at multiples of ``1 / FINE_LENGTH_S`` Hz from 0."""
        chirp = post_newtonian_chirp(np.zeros(PHASING_ORDERS), self._band.low_hz, self._band.high_hz, FINE_LENGTH_S)
        weights = np.array([each.inverse_asd(FINE_LENGTH_S)[: len(chirp.values)] for each in self._whiteners], float)
        return 4 / FINE_LENGTH_S * (weights * np.abs(chirp.values)) ** 2

    @property
    def fine_hz(self) -> np.ndarray:
        return np.arange(self.fine.shape[1]) / FINE_LENGTH_S

    @cached_property
    def shares_below(self) -> tuple[np.ndarray, np.ndarray]:
        """The band's knots in Hz, and the share of the norm that lies below each, shaped (detector, knot)."""
        below = np.cumsum(self.fine, axis=1)
        return self._band.knots_hz, np.array(
            [np.interp(self._band.knots_hz, self.fine_hz, row / row[-1]) for row in below]
        )

    def on(self, grid: RatioGrid) -> np.ndarray:
        """Summed around each bin; shaped (detector, bin)."""
        each = FINE_LENGTH_S // grid.length_s
        rows = np.array(
            [padded_slice(row, grid.first_bin * each - each // 2, grid.bins * each + 1) for row in self.fine]
        )
        return ((rows[:, :-1] + rows[:, 1:]) / 2).reshape(len(rows), grid.bins, each).sum(axis=-1)
