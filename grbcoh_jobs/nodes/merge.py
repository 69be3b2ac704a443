"""Keeps each trial's loudest trigger over all bank chunks."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import streams
from grbcoh_jobs.background.slides import SlidTrials, stage_trials, trials_of
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.triggers import trigger_dtype
from grbcoh_jobs.store import paths


def _loudest(run: Run, stream: streams.Stream, trials: SlidTrials) -> np.ndarray:
    found, loudest = stream.read(run.files), np.zeros(len(trials.sources), trigger_dtype(len(run.analysis.ifos)))
    loudest[found["rows"]] = found["triggers"]
    return loudest


def main(run: Run, long_slides: list[int], stage: int | None) -> None:
    analysis = run.analysis
    if stage:
        loudest = _loudest(run, streams.stage_parts(analysis, stage), stage_trials(analysis, stage))
        run.files.write_deflated(paths.stage_triggers(stage), triggers=loudest)
    for long_slide in long_slides:
        loudest = np.zeros(0, trigger_dtype(len(analysis.ifos)))
        if long_slide == 0 or not run.skips_long_slides:
            loudest = _loudest(run, streams.chunk_triggers(analysis, long_slide), trials_of(analysis, [long_slide]))
        run.files.write_deflated(paths.merged_triggers(long_slide), triggers=loudest)
