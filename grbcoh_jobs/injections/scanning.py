"""Distance scans: one injection searched for at many distances, in one stretch of noise.

Each then counts at every distance, and for an event of any loudness, which a closed box must not know.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np

from grbcoh_jobs.injections.distance_scans import DISTANCE_SCAN, DISTANCE_STEPS, LOUD_STATISTIC
from grbcoh_jobs.injections.excerpts import OWN_TRIGGER_GAIN, Excerpts, Matched, Signal
from grbcoh_jobs.injections.expected import found_loud, surely_reached_snr
from grbcoh_jobs.injections.linear import LinearPath
from grbcoh_jobs.injections.sources import Source
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.ranking.contest import Standings
from grbcoh_jobs.strain.series import TimeSeries

# Optimal network SNRs of the steps. The first are close where most signals are lost; the others go inwards until the
# statistic stops growing, and outwards until it is lost.
FIRST_SNRS = (4, 4.76, 5.19, 5.66, 6.17, 6.73, 7.34, 8, 11.3, 16)
INWARD_SNRS, OUTWARD_SNRS = (32, 64, 128, 256, 512), (2.83, 2, 1.41)
SATURATING_SNR, SATURATED_GAIN = 64, 1.1
# A step from found to lost is divided until its ends are this close.
EDGE_RATIO = 1.1
# Noise may favour any template that nearly matches; from a loud statistic on, only the very best can win.
LOUD_SHORTLIST = 6
# The short path is tried up to each of these in turn. A sample's scans take the full one at the last too.
LINEAR_SNRS = (16, 8)
# The on-source's excerpts start and end at multiples of this, so that many injections share their noise.
SHARED_SPAN_S = 8

Steps = dict[float, float]


def _between(low: float, high: float) -> list[float]:
    """Steps of the short path come almost free, and the others are halved one at a time."""
    parts = math.ceil(math.log(high / low, EDGE_RATIO)) if high <= FIRST_SNRS[-1] else 2
    return np.geomspace(low, high, parts + 1)[1:-1].tolist()


def scan_steps(
    statistics_at: Callable[[Sequence[float], bool], Sequence[float]],
    stays_out: Callable[[Steps], bool] = lambda _: False,
) -> Steps:
    """The statistic at each step's optimal SNR. ``statistics_at`` is also told if the step before was loud."""
    steps: Steps = {}

    def take(snrs: Sequence[float], is_loud: bool = False) -> None:
        steps.update(zip(snrs, statistics_at(snrs, is_loud), strict=True))

    take(FIRST_SNRS)
    for last, snr in () if stays_out(steps) else pairwise((FIRST_SNRS[-1], *INWARD_SNRS)):
        take([snr], steps[last] >= LOUD_STATISTIC)
        if snr >= SATURATING_SNR and steps[snr] < SATURATED_GAIN * steps[last]:
            break
    for quieter in OUTWARD_SNRS:
        if steps[min(steps)]:
            take([quieter])
    while room := DISTANCE_STEPS - len(steps):
        pairs = (pair for pair in pairwise(sorted(steps)) if pair[1] > EDGE_RATIO * pair[0])
        if not (edge := next((pair for pair in pairs if bool(steps[pair[0]]) != bool(steps[pair[1]])), None)):
            break
        take(_between(*edge) if room >= len(_between(*edge)) else [math.sqrt(edge[0] * edge[1])])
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
    _noises: dict[tuple[int, int], tuple[list[TimeSeries], list[TimeSeries]]] = field(default_factory=dict)

    def noise(self, signal: Signal) -> tuple[list[TimeSeries], list[TimeSeries]]:
        """In a signal's excerpt: whitened, and then conditioned."""
        if (span_gps := signal.span_gps) not in self._noises:
            for other in [each for each in self._noises if abs(each[1] - span_gps[1]) > SHARED_SPAN_S]:
                del self._noises[other]
            whitened = self.excerpts.whitened(self.read_strain(*span_gps))
            self._noises[span_gps] = whitened, self.excerpts.conditioned(whitened, signal, 0)[0]
        return self._noises[span_gps]

    def follow(self, source: Source, delay_s: int = 0, is_sample: bool = True, in_full: bool = False) -> np.void:
        """The distance scan of a source that merges ``delay_s`` after its drawn time.

        Outside the sample, one that is plainly found at the end of the short path goes no farther in. With
        ``in_full``, no step takes the short path.
        """
        scan, innermost = _Scan(self, source, delay_s, () if in_full else LINEAR_SNRS), FIRST_SNRS[-1]

        def is_plain(steps: Steps) -> bool:
            return steps[innermost] >= LOUD_STATISTIC and innermost in scan.linear_snrs

        steps = scan_steps(scan.statistics_at, lambda steps: is_plain(steps) and not is_sample)
        snrs = np.pad(sorted(steps, reverse=True), (0, DISTANCE_STEPS - len(steps)), "edge")
        record = np.zeros(1, DISTANCE_SCAN)[0]
        record["gps"], record["is_sample"] = source.drawn.injection["gps"] + delay_s, is_sample
        record["distance_mpc"], record["statistic"] = [*map(scan.distance_mpc, snrs)], [steps[snr] for snr in snrs]
        record["plain_mpc"] = scan.distance_mpc(innermost) * is_plain(steps)
        if is_sample and (checked := LINEAR_SNRS[-1]) in scan.linear_snrs:
            record["short_and_full"] = steps[checked], scan.in_full(*scan.linear_snrs[checked])
        return record

    def statistic_at(self, source: Source, delay_s: int, distance_mpc: float, gain: float) -> float:
        """One step at any distance, however near, with the amplitude times ``gain``."""
        if distance_mpc >= gain * source.distance_mpc(OUTWARD_SNRS[-1]):
            return 0.0
        matched, amplitude = source.at(distance_mpc)
        return _Scan(self, source, delay_s, ()).in_full(matched, gain * amplitude)


class _Scan:
    """One source in one stretch of noise. ``linear_snrs`` has the steps that took the short path, and their signals."""

    def __init__(self, scanner: DistanceScanner, source: Source, delay_s: int, limits_snr: Sequence[float]) -> None:
        self._scanner, self._source, self._delay_s, self._limits_snr = scanner, source, delay_s, limits_snr
        self.linear_snrs: dict[float, tuple[Matched, float]] = {}
        self._noise_statistics: dict[Matched, float] = {}
        self.distance_mpc, self._signal = cache(source.distance_mpc), cache(self._placed)
        self._path, self._loudest = cache(self._linear_path), cache(self._loudest_in_full)

    def _placed(self, matched: Matched) -> Signal:
        start_gps, end_gps = (signal := matched.signal.delayed(self._delay_s)).span_gps
        return signal.between(start_gps - start_gps % SHARED_SPAN_S, end_gps + -end_gps % SHARED_SPAN_S)

    def _loudest_in_full(self, matched: Matched, amplitude: float, templates: int | None = None) -> float:
        scanner, signal = self._scanner, self._signal(matched)
        whitened, _ = scanner.excerpts.conditioned(scanner.noise(signal)[0], signal, amplitude)
        for series, scale in zip(whitened, scanner.scales, strict=True):
            series.samples[:] *= scale
        excerpt = whitened, scanner.excerpts.window_in_trial(signal)
        bank, snr = scanner.bank.only(matched.shortlist[:templates]), amplitude * np.linalg.norm(signal.optimal_snr)
        found = found_loud(scanner.search, excerpt, bank, snr) or scanner.search.run_together([excerpt], bank)
        return float(found.loudest["statistic"][0])

    def in_full(self, matched: Matched, amplitude: float, templates: int | None = None) -> float:
        found = self._loudest(matched, amplitude, templates)
        return found if found and found > OWN_TRIGGER_GAIN * self._alone(matched) else 0.0

    def _alone(self, matched: Matched) -> float:
        """The statistic without the signal."""
        return self._noise_statistics[matched] if matched in self._noise_statistics else self._loudest(matched, 0)

    def _linear_path(self, matched: Matched, limit_snr: float) -> LinearPath | None:
        signal = self._signal(matched)
        most = limit_snr / float(np.linalg.norm(signal.optimal_snr))
        return LinearPath.up_to(most, self._scanner.excerpts, *self._scanner.noise(signal), signal)

    def _together(
        self, matched: Matched, path: LinearPath, amplitudes: np.ndarray, is_hopeful: bool = True
    ) -> np.ndarray:
        scanner, signal = self._scanner, self._signal(matched)
        rows = path.stretches([0, *amplitudes], scanner.scales, scanner.excerpts.window_in_trial(signal))
        standings = Standings(*rows.sources.shape)
        standings.least_snr[1:] = is_hopeful * surely_reached_snr(amplitudes * np.linalg.norm(signal.optimal_snr))
        best, others = map(scanner.bank.only, np.split(matched.shortlist, [LOUD_SHORTLIST]))
        leads = scanner.search.run_on(rows, best, standings).loudest
        loud = 1 + np.flatnonzero(leads["statistic"][1:] >= LOUD_STATISTIC)
        standings.least_snr[loud] = 2 * leads["lead_snr"][loud]  # out of the others' reach
        alone, found = np.split(scanner.search.run_on(rows, others, standings).loudest["statistic"], [1])
        self._noise_statistics[matched] = float(alone[0])
        if np.any(again := (found == 0) & (standings.least_snr[1:] > scanner.search.settings.coherent_threshold)):
            found[again] = self._together(matched, path, amplitudes[again], is_hopeful=False)
        return np.where(found > OWN_TRIGGER_GAIN * alone, found, 0)

    def statistics_at(self, snrs: Sequence[float], is_loud: bool) -> list[float]:
        signals, found = dict(zip(snrs, self._source.at_each([*map(self.distance_mpc, snrs)]), strict=True)), Steps()
        for matched in dict.fromkeys(matched for matched, _ in signals.values()):
            for limit in self._limits_snr:
                own = [snr for snr in snrs if signals[snr][0] is matched and snr <= limit and snr not in found]
                if own and (path := self._path(matched, limit)):
                    statistics = self._together(matched, path, np.array([signals[snr][1] for snr in own]))
                    found.update(zip(own, statistics.tolist(), strict=True))
                    self.linear_snrs |= {snr: signals[snr] for snr in own}
        templates = LOUD_SHORTLIST if is_loud else None
        return [found[snr] if snr in found else self.in_full(*signals[snr], templates) for snr in snrs]
