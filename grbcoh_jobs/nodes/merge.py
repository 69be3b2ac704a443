"""Keeps each trial's loudest trigger over all bank chunks."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.background.slides import slid_trials
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.triggers import keep_loudest, trigger_dtype


def main(run: Run, long_slides: list[int]) -> None:
    analysis = run.analysis
    for long_slide in long_slides:
        trials = slid_trials(analysis.timeline, analysis.ifos, analysis.settings.slides, [long_slide])
        loudest = np.zeros(len(trials.sources), trigger_dtype(len(analysis.ifos)))
        for chunk in range(analysis.settings.bank.chunks):
            found = run.files.read_arrays(paths.triggers(long_slide, chunk))
            keep_loudest(loudest, found["rows"], found["triggers"])
        run.files.write_arrays(paths.merged_triggers(long_slide), triggers=loudest)
