"""Unseals the on-source result, and ranks it against the background and the injections."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.background.result import event_result
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.triggers import keep_loudest


def main(run: Run) -> None:
    analysis, settings = run.analysis, run.analysis.settings
    events = np.concatenate(
        [run.files.read_arrays(paths.sealed_on_source(n))["event"] for n in range(settings.bank.chunks)]
    )
    loudest = np.zeros(1, events.dtype)
    keep_loudest(loudest, np.zeros(len(events), int), events)
    background = run.files.read_arrays(paths.BACKGROUND_TRIALS)
    sets = {name: run.injections(name) for name in settings.injections.sets}
    result = event_result(analysis, loudest[0], background["trial_statistic"], background["sources"], sets)
    run.files.write_json(paths.OPEN_BOX, result | {"warnings": analysis.warnings})
