"""Says whether the event merits injections and a report, in a run that makes those only for a candidate."""

from __future__ import annotations

from grbcoh_jobs.background.verdict import merits_follow_up
from grbcoh_jobs.products import Run
from grbcoh_jobs.report.pages import single_page
from grbcoh_jobs.store import paths


def main(run: Run) -> None:
    """For any other event, this is the run's result. ``deepens`` is the word by which every decision says yes."""
    analysis, result = run.analysis, run.ranked_event()
    result["deepens"] = merits_follow_up(result, analysis.settings.source.p_below)
    result |= dict.fromkeys(("on_source_noise", "short_path", "source", "evidence", "host", "off_axis", "other_events"))
    result |= {"distances_in_on_source": False, "floor": run.floor, "warnings": analysis.warnings}
    summary, background = run.files.read_json(paths.BACKGROUND_SUMMARY), run.files.read_arrays(paths.BACKGROUND_TRIALS)
    run.files.write_text(paths.BRIEF_REPORT, single_page("brief", analysis, summary, background, result))
    run.files.write_json(paths.SELECTION, result)
