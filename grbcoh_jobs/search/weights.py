"""How sensitive each detector is at each time of a trial, after what conditioning did to its strain."""

from __future__ import annotations

import math

import numpy as np

from grbcoh_jobs.search.ratios import BandPower
from grbcoh_jobs.search.references import Reference
from grbcoh_jobs.search.trials import Stretches
from grbcoh_jobs.strain.series import TimeSeries

STEPS_PER_S = 8
LEAST_SENSITIVITY = 0.02
SHORTEST_CHIRP_S = 0.5


class Track:
    """A leading-order chirp in one detector's noise: how long before its merger each share of its power is heard."""

    def __init__(self, frequencies_hz: np.ndarray, shares_below: np.ndarray, low_hz: float, duration_s: float) -> None:
        self._frequencies_hz, self._shares = frequencies_hz, shares_below
        self._leads_s = duration_s * (np.maximum(frequencies_hz, low_hz) / low_hz) ** (-8 / 3)

    def _share_before(self, leads_s: np.ndarray) -> np.ndarray:
        return np.interp(-leads_s, -self._leads_s, self._shares)

    def response(self, series: TimeSeries, mergers_gps: np.ndarray) -> np.ndarray:
        """The share of a signal's SNR that the series' weighting leaves, for ascending times."""
        response = series.scale_at(mergers_gps - np.interp(0.5, self._shares, self._leads_s))
        for hole in series.weighting.holes:
            after = slice(*np.searchsorted(mergers_gps, [hole.start_gps, hole.end_gps + self._leads_s[0]]))
            if after.start < after.stop:
                low, high = np.interp([hole.low_hz, hole.high_hz], self._frequencies_hz, self._shares)
                enters, leaves = (self._share_before(mergers_gps[after] - gps) for gps in hole[:2])
                response[after] *= 1 - hole.removed * (np.minimum(leaves, high) - np.maximum(enters, low)).clip(0)
        return response


class DetectorWeights:
    """``sensitivity`` is shaped (detector, stretch, step), and is that of the last reference's chirps.

    It stays in one place, where the kernels read it. Chirps within a factor of 2 in length share one.
    """

    def __init__(self, stretches: Stretches, power: BandPower, low_hz: float) -> None:
        self._stretches, self._low_hz, self._octave = stretches, low_hz, math.inf
        weightings = [series.weighting for excerpt in stretches.whitened for series in excerpt]
        self._is_weighted = any(each.holes or each.scales is not None for each in weightings)
        self._given = given = stretches.sensitivity
        if self._is_weighted:
            steps = max(math.ceil(stretches.duration_s * STEPS_PER_S), given.shape[2])
            self._given = given[..., ((np.arange(steps) + 0.5) * given.shape[2] / steps).astype(int)]
            self._frequencies_hz, self._shares = power.shares_below
        self.sensitivity = self._given.astype(np.float32, order="C")
        self.is_steady = not self._is_weighted and bool(np.all(given == 1))

    def follow(self, reference: Reference) -> None:
        duration_s = reference.delays_s[0] * (reference.band.low_hz / self._low_hz) ** (8 / 3)
        octave = round(math.log2(max(duration_s, SHORTEST_CHIRP_S)))
        if not self._is_weighted or octave == self._octave:
            return
        self._octave, stretches = octave, self._stretches
        count = stretches.trials_each * self.sensitivity.shape[2]
        offsets_s = (np.arange(count) + 0.5) * stretches.duration_s / self.sensitivity.shape[2]
        for detector, shares in enumerate(self._shares):
            track = Track(self._frequencies_hz, shares, self._low_hz, 2.0**octave)
            responses = [
                track.response(excerpt[detector], start_gps + offsets_s)
                for excerpt, start_gps in zip(stretches.whitened, stretches.starts_gps, strict=True)
            ]
            self.sensitivity[detector] = self._given[detector] * np.reshape(responses, (stretches.count, -1)).clip(
                LEAST_SENSITIVITY
            )
