"""Keeps each trial's loudest trigger over all bank chunks."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import streams
from grbcoh_jobs.background.slides import trials_of
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.triggers import trigger_dtype
from grbcoh_jobs.store import paths


def main(run: Run, long_slides: list[int]) -> None:
    analysis = run.analysis
    for long_slide in long_slides:
        loudest = np.zeros(0, trigger_dtype(len(analysis.ifos)))
        if long_slide == 0 or not run.skips_long_slides:
            trials = trials_of(analysis, [long_slide])
            found = streams.chunk_triggers(analysis, long_slide).read(run.files)
            loudest = np.zeros(len(trials.sources), loudest.dtype)
            loudest[found["rows"]] = found["triggers"]
        run.files.write_deflated(paths.merged_triggers(long_slide), triggers=loudest)
