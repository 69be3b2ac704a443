"""Mock on-sources: off-source trials that get the result that the on-source will."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def mock_on_sources(sources: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
    """Evenly spaced zero-lag trials, each with a mask of the background that holds none of its data."""
    zero_lag = np.flatnonzero(np.all(sources == sources[:, :1], axis=1))
    count = min(count, len(zero_lag))
    for row in zero_lag[((np.arange(count) + 0.5) * len(zero_lag) / max(count, 1)).astype(int)]:
        yield int(row), np.all(sources != sources[row], axis=1)
