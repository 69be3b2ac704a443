"""Ranks the on-source against the stages so far, and says whether the next is needed."""

from __future__ import annotations

from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths


def main(run: Run, stage: int) -> None:
    run.files.write_json(paths.stage_decision(stage), run.ranked_event(stage))
