"""Gathers the trials of all long slides, or of the stages that were needed, into the background."""

from __future__ import annotations

from dataclasses import asdict

from grbcoh_jobs import streams
from grbcoh_jobs.background.depth import dominant_stretches
from grbcoh_jobs.background.slides import trials_of
from grbcoh_jobs.background.summary import summarise
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths


def main(run: Run, box_open: bool) -> None:
    analysis, skipped = run.analysis, run.skips_long_slides
    if stages := analysis.depth and run.needed_stages(box_open):
        trials, triggers = run.first_trials(stages)
    else:
        triggers = streams.slide_trials(analysis).read(run.files)["triggers"]
        trials, triggers = run.unvetoed(trials_of(analysis, [0] if skipped else None), triggers)
    summary = summarise(trials, triggers, analysis.ifos, run.floor) | {"long_slides_skipped": skipped, "stages": stages}
    stretches = dominant_stretches(triggers, trials.sources, analysis.ifos, analysis.timeline.trial_s)
    summary |= {"ranking": analysis.settings.search.ranking, "dominant_stretches": [*map(asdict, stretches)]}
    statistics = {"trial_statistic": triggers["reweighted_snr"], "ranking_statistic": triggers["statistic"]}
    run.files.write_deflated(paths.BACKGROUND_TRIALS, **statistics, triggers=triggers, **vars(trials))
    run.files.write_json(paths.BACKGROUND_SUMMARY, summary)
