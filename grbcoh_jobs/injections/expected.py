"""Searching for a signal of known loudness. Looking first at its own level spares its many quieter peaks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.ranking.contest import Standings
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.strain.series import TimeSeries

# What a bank's mismatch usually leaves of an SNR, and what the noise seldom takes.
MATCHED_SHARE, NOISE_SCATTER = 0.9, 2.5


def surely_reached_snr(optimal_snr: ArrayLike) -> np.ndarray:
    return MATCHED_SHARE * np.asarray(optimal_snr) - NOISE_SCATTER


def found_loud(
    search: CoherentSearch, excerpt: tuple[Sequence[TimeSeries], Trials], bank: GroupedBank, optimal_snr: ArrayLike
) -> Standings | None:
    """None unless a trigger at that level survives, or if the level is no higher than the search's own."""
    standings = Standings(*excerpt[1].sources.shape)
    standings.least_snr[:] = surely_reached_snr(optimal_snr)
    if standings.least_snr[0] > search.settings.coherent_threshold:
        search.run_together([excerpt], bank, standings)
    return standings if standings.loudest["statistic"][0] else None
