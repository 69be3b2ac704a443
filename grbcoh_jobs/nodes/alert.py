"""Writes a result as a GCN-style text and JSON summary, and the final one as a circular. Nothing is sent."""

from __future__ import annotations

from functools import partial
from typing import Any

from grbcoh_jobs.background.verdict import with_verdict
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.alerts import alert_record, alert_text
from grbcoh_jobs.report.circular import circular_text
from grbcoh_jobs.source.summary import with_source
from grbcoh_jobs.store import paths


def _result(run: Run, stage: str, depth: int | None) -> dict[str, Any]:
    if stage == "background":
        return run.ranked_event()
    name = paths.stage_decision(depth) if depth else paths.PRELIMINARY if stage == "preliminary" else paths.OPEN_BOX
    return with_verdict(run.files.read_json(name), run.analysis)


def _record_number(run: Run, stage: str, depth: int | None) -> int:
    """Alerts of later stages of depth come before the background's."""
    if stage == "preliminary" or not run.analysis.depth:
        return paths.ALERT_STAGES.index(stage) + 1
    return depth or paths.ALERT_STAGES.index(stage) + run.files.read_json(paths.BACKGROUND_SUMMARY)["stages"]


def main(run: Run, stage: str, depth: int | None, without_source: bool) -> None:
    result, number = _result(run, stage, depth), _record_number(run, stage, depth)
    if stage != "final" and not without_source:
        result = with_source(result, run.source(), run.analysis)
    name = partial(paths.deeper_alert, depth) if depth else partial(paths.alert, stage)
    run.files.write_json(name("json"), alert_record(run.analysis, stage, result, number))
    run.files.write_text(name("txt"), alert_text(run.analysis, stage, result, number))
    if stage == "final" and run.analysis.has_circular:
        run.files.write_text(paths.CIRCULAR, circular_text(run.analysis, result))
