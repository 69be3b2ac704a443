"""What is searched: stretches of each detector's strain, and the ways in which they are combined into trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.strain.series import TimeSeries, padded_slice


@dataclass(frozen=True)
class Trials:
    """``count`` back-to-back stretches of geocentre time, and the ways in which they are combined.

    Each row of ``sources`` is one trial of the network: it names the stretch that each detector gives to it.
    That is all that the search knows of time slides.
    """

    start_gps: float
    duration_s: float
    count: int
    sources: np.ndarray

    @classmethod
    def single(cls, start_gps: float, duration_s: float, detectors: int) -> Trials:
        return cls(start_gps, duration_s, 1, np.zeros((1, detectors), np.int32))


@dataclass(frozen=True)
class Stretches:
    """The stretches that some trials use, in one or more excerpts of whitened strain, numbered through.

    Stretch ``n`` is number ``places[n]`` of the ``counts`` back-to-back ones in excerpt ``excerpts[n]``.
    """

    whitened: Sequence[Sequence[TimeSeries]]
    starts_gps: np.ndarray
    duration_s: float
    counts: np.ndarray
    excerpts: np.ndarray
    places: np.ndarray
    sources: np.ndarray

    @classmethod
    def across(
        cls, excerpts: Sequence[tuple[Sequence[TimeSeries], float, int]], duration_s: float, sources: np.ndarray
    ) -> Stretches:
        """Each excerpt comes with its first stretch's start and its count of them. ``sources`` count through all."""
        whitened, starts_gps, counts = zip(*excerpts, strict=True)
        firsts = np.cumsum([0, *counts])
        if np.any((sources < 0) | (sources >= firsts[-1])):
            raise ValueError("a trial's sources lie outside the data")
        is_used = np.bincount(sources.ravel(), minlength=firsts[-1]) > 0
        used, numbers = np.flatnonzero(is_used), np.cumsum(is_used, dtype=np.int32) - 1
        of_excerpt = np.searchsorted(firsts, used, side="right") - 1
        laid_out = np.array(counts), of_excerpt, used - firsts[of_excerpt], np.ascontiguousarray(numbers[sources])
        return cls(whitened, np.array(starts_gps, float), duration_s, *laid_out)

    @classmethod
    def of(cls, excerpts: Sequence[tuple[Sequence[TimeSeries], Trials]]) -> Stretches:
        """Each excerpt with trials of its own. Raises `ValueError` unless they have one length, and lie in it."""
        trials = [each for _, each in excerpts]
        if any(each.duration_s != trials[0].duration_s for each in trials):
            raise ValueError("excerpts that are searched together must have trials of one length")
        if any(np.any((each.sources < 0) | (each.sources >= each.count)) for each in trials):
            raise ValueError("a trial's sources lie outside the data")
        firsts = np.cumsum([0, *(each.count for each in trials[:-1])])
        sources = np.concatenate([each.sources + first for each, first in zip(trials, firsts, strict=True)])
        laid_out = [(whitened, each.start_gps, each.count) for whitened, each in excerpts]
        return cls.across(laid_out, trials[0].duration_s, sources)

    def followed_by(self, other: Stretches) -> Stretches:
        return Stretches(
            [*self.whitened, *other.whitened],
            np.append(self.starts_gps, other.starts_gps),
            self.duration_s,
            np.append(self.counts, other.counts),
            np.append(self.excerpts, other.excerpts + len(self.whitened)),
            np.append(self.places, other.places),
            np.concatenate([self.sources, other.sources + self.count]),
        )

    @property
    def count(self) -> int:
        return len(self.places)

    @property
    def detectors(self) -> int:
        return len(self.whitened[0])

    @property
    def offsets_s(self) -> np.ndarray:
        """Of each stretch, from its excerpt's first."""
        return self.places * self.duration_s

    def samples(self, excerpt: int, detector: int, first: int, count: int) -> np.ndarray:
        return padded_slice(self.whitened[excerpt][detector].samples, first, count)

    def gps(self, stretches: np.ndarray, offsets_s: np.ndarray) -> np.ndarray:
        """The times that lie ``offsets_s`` into some stretches; the arguments broadcast."""
        return self.starts_gps[self.excerpts[stretches]] + (self.places[stretches] * self.duration_s + offsets_s)


@dataclass(frozen=True)
class Superposed(Stretches):
    """Excerpts of one trial each, that are sums of a few ``parts``. The filter is linear, so only those are filtered.

    ``factors`` are shaped (excerpt, detector, part). Of ``whitened``, only the times and the weighting count.
    """

    parts: Stretches
    factors: np.ndarray

    def samples(self, excerpt: int, detector: int, first: int, count: int) -> np.ndarray:
        parts = [self.parts.samples(part, detector, first, count) for part in range(self.parts.count)]
        return np.einsum("p,pn->n", self.factors[excerpt, detector], parts)
