"""The floor: a statistic that most trials exceed anyway, so that the search need not look below it.

It is measured with the whole bank and sky on a few short trials of simulated Gaussian noise. So it suits any bank, owes
nothing to the data but their spectra, and leaves fewer trials empty in real noise, which has more triggers.
"""

from __future__ import annotations

import math

import numpy as np

from grbcoh_jobs.background.slides import slide_offsets
from grbcoh_jobs.kernels.layouts import TILE
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.references import GroupedBank
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.whitening import FILTER_PAD_S

# Each detector gives this many stretches, shared among the detectors, and each this part of a real trial.
STRETCHES, TRIAL_PART = 3 * TILE, 1 / 4
# A first pass with one template in this many spares the whole bank the many triggers far below the floor.
THINNING = 64
# Neighbouring templates share triggers, so that pass overrates the bank's. If by more than this, it is searched again.
RATE_MARGIN = 8


def measure_floor(search: CoherentSearch, bank: np.ndarray, trial_s: float) -> float:
    """0 if the thresholds alone leave enough trials empty."""
    settings, detectors, grouped = search.settings, len(search.whiteners), search.grouped(bank)
    count, duration_s = TILE * math.ceil(STRETCHES / TILE / detectors), trial_s * TRIAL_PART
    sources = (np.arange(count)[:, None] + slide_offsets(count, detectors)[:, None]) % count
    lead_s = math.ceil(max(group.reference.longest_template_s for group in grouped.groups)) + FILTER_PAD_S
    trials = Trials(lead_s, duration_s, count, sources.reshape(-1, detectors))
    samples = (lead_s + math.ceil(count * duration_s) + FILTER_PAD_S) * settings.sample_rate_hz
    noise = np.random.default_rng(0).standard_normal((detectors, samples), np.float32)
    whitened = [TimeSeries(each, 0, settings.sample_rate_hz) for each in noise]

    def level(least: float, templates: GroupedBank) -> float:
        statistic = search.with_floor(least).run(whitened, trials, templates).loudest["reweighted_snr"]
        return float(np.quantile(statistic, settings.empty_trial_share**TRIAL_PART, method="lower"))

    thinned = level(0, grouped.only(grouped.templates[::THINNING]))
    # The rate of triggers falls as exp(-statistic² / 2).
    least = math.sqrt(thinned**2 + 2 * math.log(THINNING / RATE_MARGIN)) if thinned else 0
    floor = level(least, grouped) or (least and level(thinned, grouped))
    return math.floor(100 * floor) / 100 if floor > settings.coherent_threshold else 0.0
