"""What stands in for the on-source while the box is closed: the loudest short-slide trial, and mock on-sources."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from grbcoh_jobs.store.analysis import Analysis


def loudest_short_slide(analysis: Analysis, background: Mapping[str, np.ndarray]) -> float:
    """Its statistic. Deeper stages have no part in it, since the on-source decides whether they are searched."""
    is_short = background["stage"] <= analysis.depth.short if analysis.depth else background["long_slide"] == 0
    return float(background["ranking_statistic"][is_short].max(initial=0))


def mock_on_sources(sources: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
    """Evenly spaced zero-lag trials, each with a mask of the background that holds none of its data."""
    zero_lag = np.flatnonzero(np.all(sources == sources[:, :1], axis=1))
    count = min(count, len(zero_lag))
    for row in zero_lag[((np.arange(count) + 0.5) * len(zero_lag) / max(count, 1)).astype(int)]:
        yield int(row), np.all(sources != sources[row], axis=1)
