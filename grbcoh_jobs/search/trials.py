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

    ``sensitivity`` scales each detector's weight in the coherent SNR. It is shaped (detector, stretch, step), with
    equal steps through a stretch; without it, the weights are those of the noise spectra.
    """

    start_gps: float
    duration_s: float
    count: int
    sources: np.ndarray
    sensitivity: np.ndarray | None = None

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
    sensitivity: np.ndarray

    @classmethod
    def of(cls, excerpts: Sequence[tuple[Sequence[TimeSeries], Trials]]) -> Stretches:
        """Raises `ValueError` unless the excerpts' trials are alike, and lie in them."""
        whitened, trials = zip(*excerpts, strict=True)
        duration_s, count, detectors = trials[0].duration_s, trials[0].count, len(whitened[0])
        if any((each.duration_s, each.count) != (duration_s, count) for each in trials):
            raise ValueError("excerpts that are searched together must have trials of one length and number")
        if any(
            each.sources.shape[1] != detectors or np.any((each.sources < 0) | (each.sources >= count))
            for each in trials
        ):
            raise ValueError("a trial's sources lie outside the data")
        levels = [np.ones((detectors, count, 1)) if each.sensitivity is None else each.sensitivity for each in trials]
        if any(each.ndim != 3 or each.shape[:2] != (detectors, count) or not np.all(each > 0) for each in levels):
            raise ValueError("the sensitivity must be above 0, and shaped (detector, stretch, step)")
        return cls(
            whitened,
            np.array([each.start_gps for each in trials], float),
            duration_s,
            count,
            np.concatenate([each.sources + index * count for index, each in enumerate(trials)]).astype(
                np.int32, order="C"
            ),
            np.concatenate(np.broadcast_arrays(*levels), axis=1).astype(np.float32, order="C"),
        )

    @property
    def count(self) -> int:
        return len(self.whitened) * self.trials_each

    @property
    def detectors(self) -> int:
        return len(self.whitened[0])

    def gps(self, stretches: np.ndarray, offsets_s: np.ndarray) -> np.ndarray:
        excerpt, trial = np.divmod(stretches, self.trials_each)
        return self.starts_gps[excerpt] + (trial * self.duration_s + offsets_s)
