"""What is searched: stretches of each detector's strain, and the ways in which they are combined into trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.strain.series import TimeSeries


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
    """The trials of one or more excerpts of whitened strain, numbered through. Injections have an excerpt each."""

    whitened: Sequence[Sequence[TimeSeries]]
    starts_gps: np.ndarray
    duration_s: float
    trials_each: int
    sources: np.ndarray

    @classmethod
    def of(cls, excerpts: Sequence[tuple[Sequence[TimeSeries], Trials]]) -> Stretches:
        """Raises `ValueError` unless the excerpts' trials are alike, and lie in them."""
        whitened, trials = zip(*excerpts, strict=True)
        duration_s, count = trials[0].duration_s, trials[0].count
        if any((each.duration_s, each.count) != (duration_s, count) for each in trials):
            raise ValueError("excerpts that are searched together must have trials of one length and number")
        if any(np.any((each.sources < 0) | (each.sources >= count)) for each in trials):
            raise ValueError("a trial's sources lie outside the data")
        sources = np.concatenate([each.sources + index * count for index, each in enumerate(trials)])
        starts_gps = np.array([each.start_gps for each in trials], float)
        return cls(whitened, starts_gps, duration_s, count, sources.astype(np.int32, order="C"))

    @property
    def count(self) -> int:
        return len(self.whitened) * self.trials_each

    @property
    def detectors(self) -> int:
        return len(self.whitened[0])

    def gps(self, stretches: np.ndarray, offsets_s: np.ndarray) -> np.ndarray:
        """The times that lie ``offsets_s`` into some stretches; the arguments broadcast."""
        excerpt, trial = np.divmod(stretches, self.trials_each)
        return self.starts_gps[excerpt] + (trial * self.duration_s + offsets_s)
