"""The record of a distance scan, and reading the statistic off it at any distance."""

from __future__ import annotations

import numpy as np

DISTANCE_STEPS = 24
# Off-source distance scans set no limit, so this many of a batch are enough.
OFF_SOURCE_SCANS = 100
# Nearest distance step first, and the farthest repeated to fill the row. An injection that was not followed has zeros.
DISTANCE_SCAN = np.dtype(
    [("gps", np.float64), ("distance_mpc", np.float32, (DISTANCE_STEPS,)), ("statistic", np.float32, (DISTANCE_STEPS,))]
)


def followed(scans: np.ndarray) -> np.ndarray:
    return scans["gps"] > 0


def statistic_at(scan: np.void, distances_mpc: np.ndarray) -> np.ndarray:
    """Between two found steps the statistic follows a power law. A step from found to lost is taken at its middle."""
    steps_mpc, first = np.unique(scan["distance_mpc"].astype(float), return_index=True)
    statistic = scan["statistic"][first].astype(float)
    place = np.interp(np.log(distances_mpc), np.log(steps_mpc), np.arange(len(steps_mpc)))
    inner, outer, nearest = (rounding(place).astype(int) for rounding in (np.floor, np.ceil, np.round))
    between = statistic[inner] ** (1 - place % 1) * statistic[outer] ** (place % 1)
    alone = statistic[nearest] * np.minimum(steps_mpc[nearest] / distances_mpc, 1)
    return np.where(distances_mpc > steps_mpc[-1], 0, np.where(between > 0, between, alone))
