"""Down-weighting excess power: scattered light, blips below the gating threshold, and what a gate leaves.

Such a glitch makes loud triggers, with good chi-squared values, in every long template whose track crosses it. Its
pixels are divided by their power, as noise that loud deserves. The decision looks at one detector alone, so it treats
slid trials, injections and the on-source alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from grbcoh_jobs.strain.pixels import from_pixels, pixel_powers, power_of, to_pixels
from grbcoh_jobs.strain.series import Hole, Interval, TimeSeries
from grbcoh_jobs.strain.whitening import FILTER_PAD_S

# Inspirals gain little above this, and violin modes come and go there.
HIGH_HZ = 448
# The log likelihood ratio of a raised variance. Gaussian noise reaches it about once in 2000 s.
LEAST_EVIDENCE = 16
# The squared correlations of neighbouring pixels.
TIME_OVERLAP, FREQUENCY_OVERLAP = 0.1, 0.25
# A glitch reaches as far as the mean power of three by three pixels exceeds this, and is removed this much at a time.
EDGE_POWER, STEP_S = 2.2, 1.0
BLOCK_S, PIECE_S, PIECE_PAD_S, MOST_STEPS = 32, 4, 2, 24
# From this frequency on, power that stays this high for half a block is a spectral line and no glitch.
LINE_LOW_HZ, LINE_POWER, LINE_FRAMES = 128, 1.3, 128
# A chirp is loudest above this frequency, where a template holds about as much of it as any box does.
CLIMAX_LOW_HZ, CLIMAX_SHARE = 48, 0.7
# No box on a chirp's track holds this many times the energy of its climax; from this long before, ever less.
TRACK_GAIN, TRACK_S, LONGEST_TRACK_S = 3, 4, 32
# Where a gap hides the climax, the inspiral before it must have this squared SNR; noise alone gives about 25.
LEAST_INSPIRAL_ENERGY = 45
# Such a chirp may merge this long after the gap.
AFTER_GAP_S = 0.5


class ChirpFinder(Protocol):
    def holds_chirp(self, whitened: TimeSeries, sample: int, least_energy: float) -> bool:
        """Whether a chirp near its climax has this squared SNR around a sample."""

    def inspiral_energy(self, whitened: TimeSeries, gap_gps: Interval) -> float:
        """The greatest squared SNR, in the seconds before a gap, of a chirp that merges in it."""


def _running_sums(rows: np.ndarray, count: int) -> np.ndarray:
    """Of two or more rows at a time."""
    sums = rows[: 1 - count] + rows[count - 1 :]
    for first in range(1, count - 1):
        sums += rows[first : first + len(sums)]
    return sums


@dataclass(frozen=True)
class Box:
    """A shape of glitch: ``frames`` by ``bins`` pixels, of frames that last ``frame_s``."""

    frame_s: float
    frames: int
    bins: int
    high_hz: float = HIGH_HZ
    least_evidence: float = LEAST_EVIDENCE

    @property
    def end_bin(self) -> int:
        return round(self.high_hz * self.frame_s) + 1

    @cached_property
    def independent_pixels(self) -> float:
        in_time, in_frequency = 2 * TIME_OVERLAP * (1 - 1 / self.frames), 2 * FREQUENCY_OVERLAP * (1 - 1 / self.bins)
        return self.frames * self.bins / (1 + in_time) / (1 + in_frequency)

    def evidence(self, mean_power: np.ndarray) -> np.ndarray:
        power = np.maximum(mean_power, 1)
        return self.independent_pixels * (power - 1 - np.log(power))

    def mean_powers(self, power: np.ndarray) -> np.ndarray:
        """By the box's first bin and frame, from powers shaped (bin, frame)."""
        sums = _running_sums(_running_sums(power[: self.end_bin], self.bins).T, self.frames).T
        return sums * np.float32(1 / (self.frames * self.bins))


# The longest frames are for scattered light. An inspiral fills large boxes before its climax shows, the more so the
# higher they reach, so those need more evidence.
SHORT_BOXES = (Box(1 / 32, 2, 2), Box(1 / 32, 2, 6), Box(1 / 8, 2, 3), Box(1 / 8, 6, 6, least_evidence=26))
BOXES = (*SHORT_BOXES, Box(1 / 2, 6, 6, 64, least_evidence=36), Box(1 / 2, 6, 6, 44), Box(1 / 2, 2, 3, 44))


@dataclass(frozen=True)
class Glitch:
    """One box of pixels, centred on ``sample``. ``energy`` is its squared SNR."""

    box: Box
    sample: int
    first_bin: int
    energy: float
    evidence: float

    @property
    def may_be_climax(self) -> bool:
        return self.box in SHORT_BOXES and (self.first_bin + self.box.bins / 2) / self.box.frame_s >= CLIMAX_LOW_HZ


class _Block:
    """The glitches of a stretch, whose times count from the series' start."""

    def __init__(self, whitened: TimeSeries, start_s: int) -> None:
        self._whitened, self._line_levels = whitened, dict[float, np.ndarray]()
        self.start_s, self.end_s = max(start_s, 0), min(start_s + BLOCK_S, whitened.end_gps - whitened.start_gps)

    def _powers(self, box: Box, start_s: int, end_s: int) -> np.ndarray:
        """Shaped (bin, frame). The first call, for the whole block, finds the lines."""
        rate_hz, frames = self._whitened.rate_hz, round((end_s - start_s) * 2 / box.frame_s)
        power = pixel_powers(
            self._whitened.samples, start_s * rate_hz, frames, round(box.frame_s * rate_hz), box.end_bin
        )
        high = power[round(LINE_LOW_HZ * box.frame_s) :]
        if box.frame_s not in self._line_levels:
            some = high[:, :: max(frames // LINE_FRAMES, 1)]
            level = np.partition(some, some.shape[1] // 2)[:, some.shape[1] // 2, None] / np.float32(np.log(2))
            self._line_levels[box.frame_s] = np.where(level > LINE_POWER, level, 1)
        high /= self._line_levels[box.frame_s]
        return power

    def glitches(self, start_s: int, end_s: int) -> Iterator[Glitch]:
        """For each shape and time, the loudest box that is one."""
        rate_hz, powers = self._whitened.rate_hz, dict[float, np.ndarray]()
        for box in BOXES:
            if box.frame_s not in powers:  # the first box of each frame is its highest
                powers[box.frame_s] = self._powers(box, start_s - 1, end_s + 1)
            means = box.mean_powers(powers[box.frame_s])
            most = means.max(axis=0)
            evidence = box.evidence(most)
            if not len(frames := np.flatnonzero(evidence > box.least_evidence)):
                continue
            times_s = start_s - 1 + (2 * frames + box.frames - 1) * box.frame_s / 4
            columns = times_s, most[frames] - 1, means[:, frames].argmax(axis=0), evidence[frames]
            for time_s, excess, first_bin, own in zip(*(each.tolist() for each in columns), strict=True):
                if start_s <= time_s < end_s:
                    yield Glitch(box, round(time_s * rate_hz), first_bin, excess * box.frames * box.bins, own)


def _down_weight(whitened: TimeSeries, glitch: Glitch) -> None:
    from scipy import ndimage

    box, rate_hz = glitch.box, whitened.rate_hz
    hop, frames = round(box.frame_s * rate_hz) // 2, 2 * round(STEP_S / box.frame_s) + 2 * box.frames
    lead = (frames - box.frames) // 2
    first = glitch.sample - (2 * lead + box.frames - 1) * hop // 2
    pixels = to_pixels(whitened.samples, first, frames, 2 * hop)
    smooth = ndimage.uniform_filter(power := power_of(pixels), 3)
    core = np.zeros(pixels.shape, bool)
    core[lead : lead + box.frames, glitch.first_bin : glitch.first_bin + box.bins] = True
    inside = ndimage.binary_propagation(core, mask=core | (smooth > EDGE_POWER))
    removed = np.where(inside, 1 - 1 / np.maximum(smooth, np.where(core, power[core].mean(), 1)), 0)
    whitened.add_samples(-from_pixels(pixels * removed), first - hop)
    times, bins = (slice(each.min(), each.max() + 1) for each in np.nonzero(inside))
    start_gps, end_gps = (whitened.start_gps + (first + (n - 0.5) * hop) / rate_hz for n in (times.start, times.stop))
    low_hz, high_hz = ((n - 0.5) / box.frame_s for n in (bins.start, bins.stop))
    removed = removed[times, bins]
    whitened.weighting.holes.append(Hole(start_gps, end_gps, low_hz, high_hz, float(removed.mean()), removed))


class _Cleaner:
    """Goes back in time, so that a loud chirp is known before its inspiral is met."""

    def __init__(self, whitened: TimeSeries, chirps: ChirpFinder, hiding_gps: Sequence[Interval]) -> None:
        self._whitened, self._chirps, self._climaxes = whitened, chirps, list[Glitch]()
        gaps = [*hiding_gps, *(each[:2] for each in whitened.weighting.holes if each.is_gap)]
        self._inspiral_energies = {gap: np.inf for gap in gaps if gap[0] > whitened.start_gps}

    def _is_spared(self, glitch: Glitch) -> bool:
        leads_s = (((each.sample - glitch.sample) / self._whitened.rate_hz, each.energy) for each in self._climaxes)
        return any(
            lead_s >= -TRACK_S and glitch.energy * max(lead_s / TRACK_S, 1) <= TRACK_GAIN * energy
            for lead_s, energy in leads_s
        )

    def _runs_into_gap(self, glitch: Glitch) -> bool:
        """Whether it is part of a chirp that merges in a gap, or just after one."""
        gps = self._whitened.start_gps + glitch.sample / self._whitened.rate_hz
        for gap, most in self._inspiral_energies.items():
            least = max(CLIMAX_SHARE * glitch.energy * max((gap[0] - gps) / TRACK_S, 1), LEAST_INSPIRAL_ENERGY)
            # Down-weighting only lowers it, so it is measured again only if it might be enough.
            if gap[0] - LONGEST_TRACK_S < gps < gap[1] + AFTER_GAP_S and most >= least:
                self._inspiral_energies[gap] = self._chirps.inspiral_energy(self._whitened, gap)
                if self._inspiral_energies[gap] >= least:
                    return True
        return False

    def clean(self, block: _Block, start_s: int, end_s: int) -> None:
        for _ in range(MOST_STEPS):
            glitches = [each for each in block.glitches(start_s, end_s) if not self._is_spared(each)]
            if not glitches:
                return
            short = max((each for each in glitches if each.may_be_climax), key=lambda each: each.evidence, default=None)
            if short and self._chirps.holds_chirp(self._whitened, short.sample, CLIMAX_SHARE * short.energy):
                self._climaxes.append(short)
            elif self._runs_into_gap(loudest := max(glitches, key=lambda each: each.evidence)):
                self._climaxes.append(loudest)
            else:
                _down_weight(self._whitened, loudest)


def down_weight_glitches(
    whitened: TimeSeries, chirps: ChirpFinder, loud_gps: Sequence[Interval], everywhere: bool
) -> None:
    """In place, in strain whose noise has unit variance. Loud chirps are left in.

    Stretches of loud noise, ``loud_gps``, may hide a chirp's climax as gaps do. They also ring in the whitening filter,
    so the seconds around them are cleaned even if not ``everywhere``.
    """
    cleaner, duration_s = _Cleaner(whitened, chirps, loud_gps), whitened.end_gps - whitened.start_gps
    loud_s = np.reshape(loud_gps, (-1, 2)) - whitened.start_gps + [-FILTER_PAD_S, FILTER_PAD_S]

    def is_wanted(start_s: int, lasts_s: int) -> bool:
        return everywhere or bool(np.any((loud_s[:, 0] < start_s + lasts_s) & (loud_s[:, 1] > start_s)))

    # Blocks lie at fixed GPS times, so an excerpt is cleaned as the whole is.
    for first_s in reversed(range(-(whitened.start_gps % BLOCK_S), duration_s, BLOCK_S)):
        if not is_wanted(first_s, BLOCK_S):
            continue
        block = _Block(whitened, first_s)
        times_s = (each.sample // whitened.rate_hz for each in block.glitches(block.start_s, block.end_s))
        pieces = {(time_s - first_s) // PIECE_S for time_s in times_s if is_wanted(time_s, 1)}
        for start_s in (first_s + piece * PIECE_S for piece in sorted(pieces, reverse=True)):
            cleaner.clean(block, max(start_s - PIECE_PAD_S, 0), min(start_s + PIECE_S, duration_s))
