"""The record of a ladder, and reading the statistic off it at any distance."""

from __future__ import annotations

import numpy as np

RUNGS = 24
# Off-source ladders set no limit, so this many of a batch are enough.
OFF_SOURCE_LADDERS = 100
# Nearest rung first, and the farthest repeated to fill the row. An injection that was not followed has zeros.
LADDER = np.dtype([("gps", np.float64), ("distance_mpc", np.float32, (RUNGS,)), ("statistic", np.float32, (RUNGS,))])


def followed(ladders: np.ndarray) -> np.ndarray:
    return ladders["gps"] > 0


def statistic_at(ladder: np.void, distances_mpc: np.ndarray) -> np.ndarray:
    """Between two found rungs the statistic follows a power law. A step from found to lost is taken at its middle."""
    rungs_mpc, first = np.unique(ladder["distance_mpc"].astype(float), return_index=True)
    statistic = ladder["statistic"][first].astype(float)
    place = np.interp(np.log(distances_mpc), np.log(rungs_mpc), np.arange(len(rungs_mpc)))
    inner, outer, nearest = (rounding(place).astype(int) for rounding in (np.floor, np.ceil, np.round))
    between = statistic[inner] ** (1 - place % 1) * statistic[outer] ** (place % 1)
    alone = statistic[nearest] * np.minimum(rungs_mpc[nearest] / distances_mpc, 1)
    return np.where(distances_mpc > rungs_mpc[-1], 0, np.where(between > 0, between, alone))
