"""The floor: a statistic that most trials exceed anyway, so that the search need not look below it.

It is measured with the whole bank and sky on a few short trials of simulated Gaussian noise. So it suits any bank, owes
nothing to the data but their spectra, and leaves fewer trials empty in real noise, which has more triggers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from grbcoh_jobs.background.slides import slide_offsets
from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.engine import Bank, CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.prefilter.levels import lesser_terms
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import FILTER_PAD_S

# Each detector gives this many stretches, shared among the detectors, and each this part of a real trial.
STRETCHES, TRIAL_PART = 3 * C.TILE, 1 / 4
# A first pass with one template in this many spares the whole bank the many triggers far below the floor.
THINNING = 64
# Neighbouring templates share triggers, so that pass overrates the bank's. If by more than this, it is searched again.
RATE_MARGIN = 8
# The prefilter's credit is measured on at least this many triggers.
FEWEST_FOR_CREDIT = 30


class Floor(NamedTuple):
    """The floor is 0 if the thresholds alone leave enough trials empty. `Aim` explains the credit."""

    floor: float
    sky_credit: float


def _sky_credit(triggers: np.ndarray, search: CoherentSearch) -> float:
    if np.count_nonzero(triggers["log_odds"]) < FEWEST_FOR_CREDIT:
        return search.sky_credit
    return round(float(np.quantile(lesser_terms(triggers), search.tuning.credit_quantile)), 2)


def measure_floor(search: CoherentSearch, bank: Bank, trial_s: float) -> Floor:
    settings, detectors, grouped = search.settings, len(search.whiteners), search.grouped(bank)
    count, duration_s = C.TILE * math.ceil(STRETCHES / C.TILE / detectors), trial_s * TRIAL_PART
    sources = (np.arange(count)[:, None] + slide_offsets(count, detectors)[:, None]) % count
    lead_s = math.ceil(max(group.reference.longest_template_s for group in grouped.groups)) + FILTER_PAD_S
    trials = Trials(lead_s, duration_s, count, sources.reshape(-1, detectors))
    samples = (lead_s + math.ceil(count * duration_s) + FILTER_PAD_S) * settings.sample_rate_hz
    noise = np.random.default_rng(0).standard_normal((detectors, samples), np.float32)
    whitened = [TimeSeries(each, 0, settings.sample_rate_hz) for each in noise]

    def level(least: float, templates: GroupedBank, credit: float) -> tuple[float, np.ndarray]:
        """With the triggers that reach it."""
        loudest = search.with_floor(least, credit).run(whitened, trials, templates).loudest
        found = float(np.quantile(loudest["statistic"], settings.empty_trial_share**TRIAL_PART, method="lower"))
        return found, loudest[(loudest["statistic"] >= found) & (loudest["statistic"] > 0)]

    thinned, triggers = level(0, grouped.only(grouped.templates[::THINNING]), search.sky_credit)
    credit = _sky_credit(triggers, search)
    # The rate of triggers falls as exp(-statistic² / 2).
    least = math.sqrt(thinned**2 + 2 * math.log(THINNING / RATE_MARGIN)) if thinned else 0
    floor = level(least, grouped, credit)[0] or (least and level(thinned, grouped, credit)[0])
    # Odds have no cut at the coherent threshold.
    return Floor(
        math.floor(100 * floor) / 100 if settings.ranks_by_odds or floor > settings.coherent_threshold else 0.0, credit
    )
