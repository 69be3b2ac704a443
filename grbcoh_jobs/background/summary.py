"""A background in a few figures, for JSON."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from grbcoh_jobs.background.slides import SlidTrials
from grbcoh_jobs.search.triggers import describe_trigger

LOUDEST_LISTED = 20


def loudest_rows(statistic: np.ndarray, count: int) -> np.ndarray:
    rows = np.argsort(-statistic, kind="stable")[:count]
    return rows[statistic[rows] > 0]


def summarise(trials: SlidTrials, triggers: np.ndarray, ifos: Sequence[str], floor: float = 0.0) -> dict[str, Any]:
    statistic = triggers["statistic"]
    loudest = [
        {"long_slide": int(trials.long_slide[row]), "short_slide": int(trials.short_slide[row])}
        | describe_trigger(triggers[row], ifos)
        for row in loudest_rows(statistic, LOUDEST_LISTED)
    ]
    counts = {"trials": trials.counts, "trials_with_trigger": int(np.count_nonzero(statistic))}
    return counts | {"floor": floor, "loudest": loudest}
