"""Strain as a function of GPS time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

# Strain is held in this unit from the moment it is read, so that its squares fit single precision.
STRAIN_UNIT = 1e-21
FADE_S = 0.5

Interval = tuple[float, float]


def padded_slice(samples: np.ndarray, first: int, count: int) -> np.ndarray:
    """A copy of ``samples[first:first + count]``, with zeros for what lies outside.

    >>> padded_slice(np.array([1, 2, 3]), -1, 3).tolist()
    [0, 1, 2]
    """
    out = np.zeros(count, samples.dtype)
    start, end = max(first, 0), min(first + count, len(samples))
    if start < end:
        out[start - first : end - first] = samples[start:end]
    return out


def runs_of(flags: np.ndarray) -> list[slice]:
    """
    >>> runs_of(np.array([True, False, True, True]))
    [slice(0, 1, None), slice(2, 4, None)]
    """
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(*pair) for pair in edges.tolist()]


class Hole(NamedTuple):
    """A patch of time and frequency, and the share of a signal's amplitude and the noise's power that it lost.

    That is the mean of ``pixels`` (frame, bin), where those tile it. With all removed it is a gap: a gate, or what
    lies beyond an end of the data.
    """

    start_gps: float
    end_gps: float
    low_hz: float = 0.0
    high_hz: float = 1e5
    removed: float = 1.0
    pixels: np.ndarray | None = None

    @property
    def is_gap(self) -> bool:
        return self.removed == 1 and self.pixels is None

    @property
    def is_inpainted(self) -> bool:
        return self.is_gap and self.end_gps - self.start_gps < np.inf

    def removed_at(self, gps: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
        is_inside = (gps >= self.start_gps) & (gps < self.end_gps)
        is_inside &= (frequencies_hz >= self.low_hz) & (frequencies_hz < self.high_hz)
        removed = self.removed * is_inside
        if self.pixels is not None:
            frames = (gps[is_inside] - self.start_gps) / (self.end_gps - self.start_gps) * self.pixels.shape[0]
            bins = (frequencies_hz[is_inside] - self.low_hz) / (self.high_hz - self.low_hz) * self.pixels.shape[1]
            removed[is_inside] = self.pixels[frames.astype(int), bins.astype(int)]
        return removed


@dataclass
class Weighting:
    """What was done to whitened strain in place, and so to any signal in it. The SNR and its tests follow this.

    ``scales`` multiplied equal cells of the series.
    """

    scales: np.ndarray | None = None
    holes: list[Hole] = field(default_factory=list)


@dataclass(frozen=True)
class TimeSeries:
    """Evenly spaced samples that start on a whole GPS second."""

    samples: np.ndarray
    start_gps: int
    rate_hz: int
    weighting: Weighting = field(default_factory=Weighting, init=False, repr=False, compare=False)

    @property
    def end_gps(self) -> int:
        return self.start_gps + len(self.samples) // self.rate_hz

    def index(self, gps: float) -> int:
        """The first sample at or after a time, clipped to the series."""
        return math.ceil(min(max((gps - self.start_gps) * self.rate_hz, 0), len(self.samples)))

    def scale_at(self, gps: np.ndarray) -> np.ndarray:
        """What the ``weighting`` multiplied the samples by."""
        if (scales := self.weighting.scales) is None:
            return np.ones(len(gps))
        cell_s = (self.end_gps - self.start_gps) / len(scales)
        return np.interp((gps - self.start_gps) / cell_s - 0.5, np.arange(len(scales)), scales)

    def between(self, start_gps: int, end_gps: int) -> TimeSeries:
        """A copy of a stretch, with zeros where there are no data."""
        first, count = (start_gps - self.start_gps) * self.rate_hz, (end_gps - start_gps) * self.rate_hz
        return TimeSeries(padded_slice(self.samples, first, count), start_gps, self.rate_hz)

    def with_samples(self, samples: np.ndarray) -> TimeSeries:
        return replace(self, samples=samples)

    def faded(self) -> TimeSeries:
        """Taper both ends in place, so that spectral lines do not splash when they are cut off."""
        ramp = np.sin(np.linspace(0, np.pi / 2, round(FADE_S * self.rate_hz))) ** 2
        self.samples[: len(ramp)] *= ramp
        self.samples[-len(ramp) :] *= ramp[::-1]
        return self

    def add(self, other: TimeSeries) -> None:
        """Add, in place, the part of another series of the same rate that overlaps this one."""
        self.add_samples(other.samples, (other.start_gps - self.start_gps) * self.rate_hz)

    def add_samples(self, samples: np.ndarray, first: int) -> None:
        """Add, in place, those that fall inside, of samples that start at an index."""
        held = self.samples[max(first, 0) : max(first + len(samples), 0)]
        held += samples[max(-first, 0) :][: len(held)]

    def erase(self, start_gps: float, end_gps: float, taper_s: float) -> None:
        """Zero a stretch, in place, with a Tukey taper outside it."""
        first, end = self.index(start_gps - taper_s), self.index(end_gps + taper_s)
        times_s = np.arange(first, end) / self.rate_hz
        outside_s = np.maximum(start_gps - self.start_gps - times_s, times_s - (end_gps - self.start_gps))
        self.samples[first:end] *= np.sin(np.pi / 2 * np.clip(outside_s / taper_s, 0, 1)) ** 2
