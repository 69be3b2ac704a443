"""The record of a distance scan, and reading the statistic off it at any distance."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

DISTANCE_STEPS = 24
# Off-source distance scans set no limit, so this many of a batch are enough.
OFF_SOURCE_SCANS = 100
# About this many are followed all the way in, and checked by the full path and against the whole bank.
SAMPLE_SCANS = 25
# Every scan is followed in until it has this statistic, or stops growing.
LOUD_STATISTIC = 10
# Nearest distance step first, and the farthest repeated to fill the row. An injection that was not followed has zeros.
# docs/formats.md explains the rest.
DISTANCE_SCAN = np.dtype(
    [
        ("gps", np.float64),
        *((name, np.float32, (DISTANCE_STEPS,)) for name in ("distance_mpc", "statistic")),
        ("plain_mpc", np.float32),
        ("is_sample", np.bool_),
        ("short_and_full", np.float32, (2,)),
    ]
)


def strides(count: int) -> tuple[int, int]:
    """Of a batch's injections, every so many have an off-source scan; and every so many of those are the sample.

    >>> strides(500), strides(30)
    ((5, 20), (1, 1))
    """
    off_source = math.ceil(count / OFF_SOURCE_SCANS)
    return off_source, off_source * max(count // off_source // SAMPLE_SCANS, 1)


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


def short_path_check(sets: Iterable[np.ndarray]) -> dict[str, float] | None:
    """Of the sample's steps that took both paths and were found by either. None if there are none."""
    pairs = np.concatenate([np.zeros((0, 2)), *(scans["short_and_full"] for scans in sets)])
    if not len(pairs := pairs[pairs.any(axis=1)]):
        return None
    short, full = pairs[pairs.all(axis=1)].T
    return {
        "steps": len(pairs),
        "found_by_both": len(short),
        "ratio": float(short.sum() / full.sum()) if len(short) else 0.0,
    }
