"""The short path: where conditioning does not react to a signal, one pass of the filter serves all its amplitudes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from grbcoh_jobs.injections.excerpts import Excerpts, Signal
from grbcoh_jobs.search.trials import Stretches, Superposed, Trials
from grbcoh_jobs.strain.drift import rescale
from grbcoh_jobs.strain.series import Hole, TimeSeries

# In clean noise, conditioning cannot see a signal of a lower SNR in one detector.
UNSEEN_SNR = 4
# A signal may move the edges of a hole, and the share that it removes, by this much without making it another.
SAME_HOLE_S, SAME_SHARE = 0.02, 0.05


def _inner_holes(series: TimeSeries) -> list[Hole]:
    return sorted(
        (each for each in series.weighting.holes if np.isfinite(each.end_gps - each.start_gps)),
        key=lambda each: each[:5],
    )


def is_clean(series: TimeSeries) -> bool:
    return not _inner_holes(series)


def _have_same_holes(first: TimeSeries, second: TimeSeries) -> bool:
    ones, others = (np.reshape([hole[:5] for hole in _inner_holes(each)], (-1, 5)) for each in (first, second))
    return len(ones) == len(others) and bool(np.all(np.abs(ones - others) <= [SAME_HOLE_S] * 2 + [0, 0, SAME_SHARE]))


def as_levelled(signal: TimeSeries, like: TimeSeries) -> TimeSeries:
    """In place: what the conditioning of a clean series did to a signal in it."""
    if like.weighting.scales is not None:
        rescale(signal, like.weighting.scales)
    return signal


def _level_gain(noise: TimeSeries, summed: TimeSeries, signal: TimeSeries) -> float:
    """What the drift correction takes from a signal for its own share of the noise's level."""
    if (before := noise.weighting.scales) is None or (after := summed.weighting.scales) is None:
        return 1.0
    cells = signal.samples.reshape(len(before), -1)
    return float(np.average(after / before, weights=np.einsum("cn,cn->c", cells, cells) + 1e-30))


@dataclass(frozen=True)
class LinearPath:
    """Conditioned strain up to the amplitude ``most``: ``noise`` plus a multiple of ``slopes``, times a level's gain.

    That is ``gains`` (detector,) at ``most``, and departs from 1 as the amplitude squared.
    """

    noise: Sequence[TimeSeries]
    slopes: Sequence[TimeSeries]
    gains: np.ndarray
    most: float

    @classmethod
    def up_to(
        cls,
        most: float,
        excerpts: Excerpts,
        whitened: Sequence[TimeSeries],
        noise: Sequence[TimeSeries],
        signal: Signal,
    ) -> LinearPath | None:
        """``noise`` is the conditioned ``whitened``. None if the signal changes what is gated or down-weighted."""
        slopes, gains = [], np.ones(len(noise))
        for detector, alone in enumerate(noise):
            if is_clean(alone) and most * signal.optimal_snr[detector] < UNSEEN_SNR:
                slopes.append(as_levelled(excerpts.within_data(signal, detector, 1), alone))
                continue
            (summed := excerpts.within_data(signal, detector, most)).add(whitened[detector])
            excerpts.condition(summed, detector)
            if not _have_same_holes(summed, alone):
                return None
            gains[detector] = gain = _level_gain(alone, summed, signal.whitened[detector])
            slopes.append(alone.with_samples((summed.samples / gain - alone.samples) / float(most)))
        return cls(noise, slopes, gains, most)

    def stretches(self, amplitudes: Sequence[float], scales: Sequence[float], window: Trials) -> Superposed:
        """A row for each amplitude. ``scales`` multiply each detector's strain at the end."""
        gains = 1 + np.outer(np.square(np.divide(amplitudes, self.most)), self.gains - 1)
        factors = (gains * scales)[..., None] * np.column_stack([np.ones(len(amplitudes)), amplitudes])[:, None]
        rows = Stretches.of([([*map(_with_gain, self.noise, each.tolist())], window) for each in gains])
        parts = Stretches.of([(self.noise, window), (self.slopes, window)])
        return Superposed(**vars(rows), parts=parts, factors=factors.astype(np.float32))


def _with_gain(series: TimeSeries, gain: float) -> TimeSeries:
    """With the same samples, and the weighting that the gain would leave."""
    like, scales = series.with_samples(series.samples), series.weighting.scales
    like.weighting.holes, like.weighting.scales = series.weighting.holes, None if scales is None else scales * gain
    return like
