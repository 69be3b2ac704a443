"""Writes a result as a GCN-style text and JSON summary. Nothing is sent anywhere."""

from __future__ import annotations

from grbcoh_jobs.background.verdict import with_verdict
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.alerts import alert_record, alert_text
from grbcoh_jobs.source.summary import with_source
from grbcoh_jobs.store import paths


def main(run: Run, stage: str) -> None:
    if stage == "background":
        result = run.ranked_event(preliminary=False, not_searched=run.why_not_searched())
    else:
        stored = run.files.read_json(paths.PRELIMINARY if stage == "preliminary" else paths.OPEN_BOX)
        result = with_verdict(stored, run.analysis)
    if stage != "final":
        result = with_source(result, run.source(), run.analysis)
    run.files.write_json(paths.alert(stage, "json"), alert_record(run.analysis, stage, result))
    run.files.write_text(paths.alert(stage, "txt"), alert_text(run.analysis, stage, result))
