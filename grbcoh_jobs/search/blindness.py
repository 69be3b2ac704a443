"""Whether the detectors could hear anything in the on-source window. If not, an empty one says nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from grbcoh_jobs.store.analysis import Timeline
from grbcoh_jobs.strain.loud_noise import HOP_S

# A moment is deaf if the range is below this share of the usual one; the window if this share of it is.
DEAF_RANGE, DEAF_SHARE = 0.05, 0.9


def window_times_gps(timeline: Timeline) -> np.ndarray:
    """The middles of the on-source window's short steps, shaped (moment,)."""
    return timeline.on_source_start_gps + (np.arange(round(timeline.trial_s / HOP_S)) + 0.5) * HOP_S


def why_not_searched(
    timeline: Timeline,
    squared_ranges: Mapping[str, float],
    gates_gps: Sequence[np.ndarray],
    noise_powers: Sequence[np.ndarray],
    detectors_needed: int,
) -> str | None:
    """None if the window was searched.

    For each detector: its usual squared range towards the burst, its gates as rows of start and end, and its noise's
    power over the usual one at `window_times_gps`.
    """
    gps, weights = window_times_gps(timeline), np.array([*squared_ranges.values()])
    is_gated = np.array([np.any((each[:, :1] <= gps) & (gps < each[:, 1:]), axis=0) for each in gates_gps])
    shares = ~is_gated / np.array(noise_powers)
    hears = shares >= DEAF_RANGE**2
    is_deaf = np.average(shares, axis=0, weights=weights) < DEAF_RANGE**2
    if np.mean(is_deaf | (hears.sum(axis=0) < min(detectors_needed, len(weights)))) < DEAF_SHARE:
        return None
    causes = [
        f"{ifo} is gated"
        if gated.mean() > 0.5
        else f"{ifo}'s noise is over {1 / DEAF_RANGE:.0f} times as loud as usual"
        for ifo, gated, heard in zip(squared_ranges, is_gated, hears, strict=True)
        if heard.mean() < 0.5
    ]
    rest = "" if is_deaf.mean() >= DEAF_SHARE else f", and a trigger needs {detectors_needed} detectors"
    return f"{' and '.join(causes) or 'the detectors are deaf'} in the on-source window{rest}"
