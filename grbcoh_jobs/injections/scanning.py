"""Distance scans: one injection searched for at many distances, in one stretch of noise.

Each then counts at every distance, and for an event of any loudness, which a closed box must not know.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from grbcoh_jobs.injections.distance_scans import DISTANCE_SCAN, DISTANCE_STEPS
from grbcoh_jobs.injections.excerpts import OWN_TRIGGER_GAIN, Excerpts, Matched
from grbcoh_jobs.injections.sources import Source
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.strain.series import TimeSeries

# Optimal network SNRs of the steps, inwards until the statistic stops growing, and outwards until it is lost.
INWARD_SNRS, OUTWARD_SNRS = (8, 11.3, 16, 32, 64, 128, 256, 512), (5.66, 4, 2.83, 2, 1.41)
SATURATING_SNR, SATURATED_GAIN = 64, 1.1
# A step from found to lost is halved until its ends are this close.
EDGE_RATIO = 1.1
# Noise may favour any template that nearly matches; from this statistic on, only the very best can win.
LOUD_STATISTIC, LOUD_SHORTLIST = 10, 6


def scan_steps(statistic_at: Callable[[float, bool], float]) -> dict[float, float]:
    """The statistic at each step's optimal SNR. ``statistic_at`` is also told if the step before was loud."""
    steps: dict[float, float] = {}
    before = 0.0
    for snr in INWARD_SNRS:
        steps[snr] = statistic_at(snr, before >= LOUD_STATISTIC)
        if snr >= SATURATING_SNR and steps[snr] < SATURATED_GAIN * before:
            break
        before = steps[snr]
    for snr in OUTWARD_SNRS:
        if steps[min(steps)]:
            steps[snr] = statistic_at(snr, False)
    while len(steps) < DISTANCE_STEPS:
        edges = [
            (low, high)
            for low, high in pairwise(sorted(steps))
            if bool(steps[low]) != bool(steps[high]) and high > EDGE_RATIO * low
        ]
        if not edges:
            break
        middle = float(np.sqrt(np.prod(edges[0])))
        steps[middle] = statistic_at(middle, False)
    return steps


@dataclass(frozen=True)
class DistanceScanner:
    """In the strain that ``read_strain`` gives, which the search multiplies by ``scales`` once it is conditioned.

    Only a signal's shortlist of templates is tried, so no distance step is louder than the whole search would be.
    """

    search: CoherentSearch
    bank: GroupedBank
    excerpts: Excerpts
    read_strain: Callable[[int, int], list[TimeSeries]]
    scales: Sequence[float]

    def follow(self, source: Source, delay_s: int = 0) -> np.void:
        """The distance scan of a source that merges ``delay_s`` after its drawn time."""

        @cache
        def noise(start_gps: int, end_gps: int) -> list[TimeSeries]:
            return self.excerpts.whitened(self.read_strain(start_gps, end_gps))

        @cache
        def loudest(matched: Matched, amplitude: float, templates: int | None = None) -> float:
            signal = matched.signal.delayed(delay_s)
            whitened, _ = self.excerpts.conditioned(noise(*signal.span_gps), signal, amplitude)
            for series, scale in zip(whitened, self.scales, strict=True):
                series.samples[:] *= scale
            standings = self.search.run_together(
                [(whitened, self.excerpts.window_in_trial(signal))], self.bank.only(matched.shortlist[:templates])
            )
            return float(standings.loudest["statistic"][0])

        def statistic_at(snr: float, is_loud: bool) -> float:
            matched, amplitude = source.at(source.distance_mpc(snr))
            found = loudest(matched, amplitude, LOUD_SHORTLIST if is_loud else None)
            return found if found and found > OWN_TRIGGER_GAIN * loudest(matched, 0) else 0.0

        steps = scan_steps(statistic_at)
        snrs = np.pad(sorted(steps, reverse=True), (0, DISTANCE_STEPS - len(steps)), mode="edge")
        columns = [*map(source.distance_mpc, snrs)], [steps[snr] for snr in snrs]
        return np.array([(source.drawn.injection["gps"] + delay_s, *columns)], DISTANCE_SCAN)[0]
