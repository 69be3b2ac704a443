"""Gating: loud glitches are cut out of the strain, and loud chirps are left in.

The decision looks at one detector alone, so it treats slid trials, injections and the on-source alike.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from grbcoh_jobs.settings import ConditioningSettings, Intervals
from grbcoh_jobs.strain.inpainting import inpaint
from grbcoh_jobs.strain.loud_noise import find_loud_noise, levelled
from grbcoh_jobs.strain.series import Hole, TimeSeries, padded_slice, runs_of
from grbcoh_jobs.strain.whitening import Whitener

# Early inspiral is nearly a pure tone, as are some glitches; it counts only where the chirp's climax follows.
CLIMAX_POWER, EARLY_INSPIRAL_POWER, EARLY_INSPIRAL_S = 0.6, 0.01, 60
CLUSTER_GAP_S = 0.25
MAX_PASSES = 40
# A gate grows over cells of this mean power, across quiet gaps that are no longer than this, and only so far each way.
GROWTH_CELL_S, GROWTH_POWER, GROWTH_GAP_CELLS, LONGEST_GROWTH_S = 1 / 32, 2.5, 3, 4


class Recogniser(Protocol):
    def recognises(self, whitened: TimeSeries, peak: int, faintest_part: float) -> bool:
        """Whether the excursion at a sample is a chirp."""


def _excursions(whitened: TimeSeries, settled: np.ndarray, threshold: float) -> list[tuple[int, slice]]:
    """The peak and extent of each cluster of loud samples, loudest first."""
    loud = np.flatnonzero((np.abs(whitened.samples) > threshold) & ~settled)
    clusters = np.split(loud, np.flatnonzero(np.diff(loud) > CLUSTER_GAP_S * whitened.rate_hz) + 1) if len(loud) else []
    found = [(int(at[np.argmax(np.abs(whitened.samples[at]))]), slice(at[0], at[-1] + 1)) for at in clusters]
    return sorted(found, key=lambda excursion: -abs(whitened.samples[excursion[0]]))


def _run_around(flags: np.ndarray, index: int, reach: int) -> slice:
    """The unbroken run of true flags that holds ``index``, up to ``reach`` each way."""
    first = max(index - reach, 0)
    breaks = first + np.flatnonzero(~flags[first : index + reach])
    end = min(index + reach, len(flags))
    return slice(np.max(breaks[breaks < index] + 1, initial=first), np.min(breaks[breaks > index], initial=end))


def _growth(whitened: TimeSeries, chirps: Recogniser, edge: int, direction: int) -> int:
    """How many samples beyond a gate's edge still hold its glitch."""
    cell, count = round(GROWTH_CELL_S * whitened.rate_hz), round(LONGEST_GROWTH_S / GROWTH_CELL_S)
    beyond = padded_slice(whitened.samples, edge if direction > 0 else edge - cell * count, cell * count)[::direction]
    reach = 0
    for index in np.flatnonzero(np.mean(beyond.reshape(count, cell) ** 2, axis=1) > GROWTH_POWER).tolist():
        if index - reach > GROWTH_GAP_CELLS:
            break
        reach = index + 1
    if reach and chirps.recognises(whitened, edge + direction * reach * cell, EARLY_INSPIRAL_POWER):
        return 0
    return reach * cell


def _grow_gates(whitened: TimeSeries, whitener: Whitener, chirps: Recogniser, gated: np.ndarray) -> None:
    judged = levelled(whitened, find_loud_noise(whitened, whitener, gated))
    for run in runs_of(gated):
        before, after = _growth(judged, chirps, run.start, -1), _growth(judged, chirps, run.stop, 1)
        if before or after:
            gated[max(run.start - before, 0) : run.stop + after] = True
            reach = run.stop - run.start + 2 * LONGEST_GROWTH_S * whitened.rate_hz
            inpaint(whitened, whitener, _run_around(gated, run.start, reach))


def _as_holes(whitened: TimeSeries, gated: np.ndarray) -> list[Hole]:
    return [Hole(*(whitened.start_gps + n / whitened.rate_hz for n in (run.start, run.stop))) for run in runs_of(gated)]


def gate(
    whitened: TimeSeries,
    whitener: Whitener,
    chirps: Recogniser,
    settings: ConditioningSettings,
    given_gates: Intervals = (),
) -> np.ndarray:
    """Remove, in place, the given gates and the loud glitches, and return the GPS times of all gates."""
    gates: list[int] = []
    gated, spared = np.zeros((2, len(whitened.samples)), bool)
    half_width = round(settings.gate_half_width_s * whitened.rate_hz)
    ringing = len(whitener.taps) // 2 + half_width
    for start_gps, end_gps in given_gates:
        if (first := whitened.index(start_gps)) < (end := whitened.index(end_gps)):
            gated[first:end] = True
            inpaint(whitened, whitener, _run_around(gated, (first + end) // 2, ringing + end - first))
            gates.append((first + end) // 2)
    # Chirps are judged without what these gates took. What lies beside the others is more likely their glitch's.
    before = list(whitened.weighting.holes)
    whitened.weighting.holes += _as_holes(whitened, gated) if gates else []
    for _ in range(MAX_PASSES):
        if not _excursions(whitened, gated | spared, settings.gate_threshold):
            break
        judged = levelled(whitened, find_loud_noise(whitened, whitener, gated))
        excursions, new_gates = _excursions(judged, gated | spared, settings.gate_threshold), list[int]()
        if not excursions:
            break
        for peak, extent in excursions:
            if any(abs(peak - other) < ringing for other in new_gates):
                continue  # may be a louder glitch ringing in the whitening filter: look again once that is gone
            leads_to_chirp = spared[peak : peak + EARLY_INSPIRAL_S * whitened.rate_hz].any()
            faintest_part = EARLY_INSPIRAL_POWER if leads_to_chirp else CLIMAX_POWER
            if chirps.recognises(judged, peak, faintest_part):
                spared[extent] = True
            else:
                new_gates.append(peak)
        for peak in new_gates:
            gated[max(peak - half_width, 0) : peak + half_width] = True
            inpaint(whitened, whitener, _run_around(gated, peak, ringing))
        gates += new_gates
    if gates and settings.fit_glitches:
        _grow_gates(whitened, whitener, chirps, gated)
    whitened.weighting.holes[:] = before + (_as_holes(whitened, gated) if gates else [])
    return whitened.start_gps + np.sort(gates) / whitened.rate_hz
