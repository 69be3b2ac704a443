"""Gathers the trials of all long slides into the background."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.background.slides import slid_trials, trial_counts
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.triggers import describe_trigger

LOUDEST_LISTED = 20


def main(run: Run) -> None:
    analysis, slides = run.analysis, run.analysis.settings.slides
    trials = slid_trials(analysis.timeline, analysis.ifos, slides)
    triggers = np.concatenate(
        [run.files.read_arrays(paths.merged_triggers(n))["triggers"] for n in range(slides.long + 1)]
    )
    statistic = triggers["reweighted_snr"]
    loudest = [
        {"long_slide": int(trials.long_slide[row]), "short_slide": int(trials.short_slide[row])}
        | describe_trigger(triggers[row], analysis.ifos)
        for row in np.argsort(-statistic, kind="stable")[:LOUDEST_LISTED]
        if statistic[row] > 0
    ]
    run.files.write_arrays(paths.BACKGROUND_TRIALS, trial_statistic=statistic, triggers=triggers, **vars(trials))
    summary = {
        "trials": trial_counts(analysis),
        "trials_with_trigger": int(np.count_nonzero(statistic)),
        "loudest": loudest,
    }
    run.files.write_json(paths.BACKGROUND_SUMMARY, summary)
