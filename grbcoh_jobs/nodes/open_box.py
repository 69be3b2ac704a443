"""Unseals the on-source result, and ranks it against the background and the injections."""

from __future__ import annotations

from grbcoh_jobs import paths
from grbcoh_jobs.background.result import event_result
from grbcoh_jobs.products import Run


def main(run: Run) -> None:
    analysis, background = run.analysis, run.files.read_arrays(paths.BACKGROUND_TRIALS)
    sets = {name: run.injections(name) for name in analysis.settings.injections.sets}
    result = event_result(analysis, run.on_source_event(), background["trial_statistic"], background["sources"], sets)
    run.files.write_json(paths.OPEN_BOX, result | {"warnings": analysis.warnings})
