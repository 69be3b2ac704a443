"""How sensitive each detector is at each time of a trial, after what conditioning did to its strain."""

from __future__ import annotations

import math

import numpy as np

from grbcoh_jobs.search.filtering.ratios import BandPower
from grbcoh_jobs.search.filtering.references import Reference
from grbcoh_jobs.search.trials import Stretches

STEPS_PER_S = 8
SHORTEST_CHIRP_S = 0.5


class DetectorWeights:
    """The noise's level in Eq. (3). ``levels`` (detector, stretch, step) are relative to the detectors' spectra.

    They are those at which the last reference is heard, if it merges ``offsets_s`` (step,) into a stretch. The array
    stays in one place, where the kernels read it. Chirps within a factor of 2 in length share their levels.
    """

    def __init__(self, stretches: Stretches, power: BandPower, low_hz: float) -> None:
        self._stretches, self._power, self._low_hz, self._octave = stretches, power, low_hz, math.inf
        self.is_steady = all(series.weighting.scales is None for each in stretches.whitened for series in each)
        steps = math.ceil(stretches.duration_s * STEPS_PER_S)
        self.offsets_s = (np.arange(steps) + 0.5) * stretches.duration_s / steps
        self.levels = np.ones((stretches.detectors, stretches.count, steps), np.float32)

    def follow(self, reference: Reference) -> None:
        duration_s = reference.delays_s[0] * (reference.band.low_hz / self._low_hz) ** (8 / 3)
        octave = round(math.log2(max(duration_s, SHORTEST_CHIRP_S)))
        if self.is_steady or octave == self._octave:
            return
        self._octave, stretches, (frequencies_hz, shares_below) = octave, self._stretches, self._power.shares_below
        mergers_s = stretches.offsets_s[:, None] + self.offsets_s
        # Of a leading-order chirp, which is heard at the level that the noise has halfway through its power.
        leads_s = 2.0**octave * (np.maximum(frequencies_hz, self._low_hz) / self._low_hz) ** (-8 / 3)
        for detector, shares in enumerate(shares_below):
            heard_s = mergers_s - np.interp(0.5, shares, leads_s)
            scales = [
                excerpt[detector].scale_at(start_gps + heard_s[stretches.excerpts == index].ravel())
                for index, (excerpt, start_gps) in enumerate(zip(stretches.whitened, stretches.starts_gps, strict=True))
            ]
            self.levels[detector] = np.concatenate(scales).reshape(stretches.count, -1)
