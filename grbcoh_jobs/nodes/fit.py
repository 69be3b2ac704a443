"""Fits one detector's tail of noise triggers, off-source."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.background import tail_fit
from grbcoh_jobs.background.slides import near_trials, runs_beside_on_source, usable_trials
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.statistic.reweighting import aligned_equivalent_snr
from grbcoh_jobs.search.statistic.tails import single_reweighted_snr
from grbcoh_jobs.search.trials import Stretches
from grbcoh_jobs.settings import Ifo
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.series import Hole

# The prefilter loses some noise triggers just above its threshold, which would flatten the rest into a tail.
BELOW_THRESHOLD_SNR = 0.4


def _loudest_snrs(run: Run, ifo: Ifo, stretches: Stretches, tests: np.ndarray, bank: GroupedBank) -> np.ndarray:
    """Each stretch's greatest re-weighted SNR in some templates, if it comes near their `fit_threshold`."""
    analysis, settings = run.analysis, run.analysis.settings.search
    threshold = tail_fit.fit_threshold(len(bank.templates), stretches.duration_s)
    lowered = settings.model_copy(update={"coherent_threshold": threshold - BELOW_THRESHOLD_SNR})
    network, point = Network.at([ifo], analysis.trigger.gps), SkyGrid(run.files.read_arrays(paths.SKY)["points"][:1])
    search = CoherentSearch(network, point, [run.whitener(ifo)], tests, lowered)
    found = search.run_on(stretches, bank).loudest
    equivalent_snr = aligned_equivalent_snr(found["coherent_snr"], found["precession_term"])
    snr = np.where(found["precession_term"], equivalent_snr, found["snr"][:, 0])
    return single_reweighted_snr(snr, found["bins_chisq"], settings.chisq_bins)


def _passes(analysis: Analysis) -> list[list[range]]:
    """The runs of trials that are in memory together."""
    if analysis.depth:
        return [runs_beside_on_source(analysis.timeline, analysis.depth.fitted_trials)]
    return [[trials] for trials in analysis.timeline.ring_trials]


def main(run: Run, ifo: Ifo) -> None:
    analysis, timeline, sample = run.analysis, run.analysis.timeline, run.bank_sample()
    by_class = [*map(sample.of_class, range(tail_fit.CLASSES))]
    is_usable = usable_trials(timeline, [ifo])[0] & near_trials(analysis)
    loudest, holes = np.zeros((tail_fit.CLASSES, timeline.trials)), list[Hole]()
    for runs in _passes(analysis):
        if not len(trials := np.intersect1d(np.concatenate([*runs]), np.flatnonzero(is_usable)).astype(int)):
            continue
        stretches = run.off_source_stretches(runs, trials[:, None], [ifo])
        holes += [hole for (series,) in stretches.whitened for hole in series.weighting.holes]
        for of_class, bank in zip(loudest, by_class, strict=True):
            if bank.groups:
                of_class[trials] = _loudest_snrs(run, ifo, stretches, sample.test_templates, bank)
    thresholds = (tail_fit.fit_threshold(max(len(each.templates), 1), timeline.trial_s) for each in by_class)
    fits = [
        tail_fit.fit_tail(of_class, is_usable, threshold, timeline.buffer_trials)
        for of_class, threshold in zip(loudest, thresholds, strict=True)
    ]
    knees, slopes = np.transpose(fits, (1, 2, 0))
    closed_start_gps, closed_end_gps = timeline.closed_gps
    shown = (each[:5] for each in holes if not closed_start_gps <= each.end_gps <= closed_end_gps)
    shown = (each for each in dict.fromkeys(shown) if np.isfinite(each[1] - each[0]))
    fitted = {"classes": sample.classes, "knees": knees, "slopes": slopes, "loudest": loudest.T}
    run.files.write_arrays(paths.noise_fit(ifo), **fitted, holes=np.reshape([*shown], (-1, 5)))
