"""Fits one detector's tail of noise triggers, off-source."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.background import tail_fit
from grbcoh_jobs.background.slides import usable_trials
from grbcoh_jobs.bank.templates import by_id, spread_sample
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.statistic.reweighting import aligned_equivalent_snr
from grbcoh_jobs.search.statistic.tails import single_reweighted_snr
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import Ifo
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.store import paths


def main(run: Run, ifo: Ifo) -> None:
    analysis, timeline, settings = run.analysis, run.analysis.timeline, run.analysis.settings.search
    network, whitener = Network.at([ifo], analysis.trigger.gps), run.whiteners[analysis.ifos.index(ifo)]
    bank, is_usable = GroupedBank.of(run.bank(), settings), usable_trials(timeline, [ifo])[0]
    tests, classes = spread_sample(run.bank(), settings.bank_chisq_templates), tail_fit.template_classes(bank)
    trials = Trials(
        timeline.first_trial_gps, timeline.trial_s, timeline.trials_with_data, np.flatnonzero(is_usable)[:, None]
    )
    whitened = run.off_source_whitened(timeline.start_gps, timeline.end_gps, [ifo])
    loudest, fits = np.zeros((tail_fit.CLASSES, timeline.trials)), []
    for index, of_class in enumerate(loudest):
        sample = tail_fit.class_sample(bank.templates[classes == index])
        threshold = tail_fit.fit_threshold(max(len(sample), 1), timeline.trial_s)
        if len(sample):
            lowered = settings.model_copy(update={"coherent_threshold": threshold})
            search = CoherentSearch(network, SkyGrid(run.sky_grid.points[:1]), [whitener], tests, lowered)
            found = search.run_together([(whitened, trials)], bank.only(sample)).loudest
            equivalent_snr = aligned_equivalent_snr(found["coherent_snr"], found["precession_term"])
            snr = np.where(found["precession_term"], equivalent_snr, found["snr"][:, 0])
            of_class[is_usable] = single_reweighted_snr(snr, found["bins_chisq"], settings.chisq_bins)
        fits.append(tail_fit.fit_tail(of_class, is_usable, threshold, timeline.buffer_trials))
    knees, slopes = np.transpose(fits, (1, 2, 0))
    closed_start_gps, closed_end_gps = timeline.closed_gps
    holes = [each for each in whitened[0].weighting.holes if not closed_start_gps <= each.end_gps <= closed_end_gps]
    holes = [each for each in holes if np.isfinite(each.end_gps - each.start_gps)]
    run.files.write_arrays(
        paths.noise_fit(ifo),
        classes=by_id(bank.templates, classes),
        knees=knees,
        slopes=slopes,
        loudest=loudest.T,
        holes=np.reshape([each[:5] for each in holes], (-1, 5)),
    )
