"""Measures the floor on the statistic, which background, on-source and injections then share."""

from __future__ import annotations

from grbcoh_jobs.background import floor
from grbcoh_jobs.nodes.model_noise import for_placing
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.store import paths

# The gain is kept for bursts of any window.
USUAL_TRIAL_S = 6


def main(run: Run, in_model_noise: bool) -> None:
    settings, sample, trial_s = run.analysis.settings.search, run.bank_sample(), run.analysis.timeline.trial_s
    heard = for_placing(run) if in_model_noise else run
    search = CoherentSearch(
        heard.network, heard.sky_grid, heard.whiteners, sample.test_templates, settings, odds=run.prior_odds
    )
    if in_model_noise:
        gain = 0 if sample.is_whole else floor.bank_gain(search, run.grouped_bank(), sample.bank, USUAL_TRIAL_S)
        run.files.write_arrays(paths.BANK_FLOOR, gain=gain)
        return
    if sample.is_whole:
        measured = floor.measure_floor(search, sample.bank, trial_s)
    else:
        measured = floor.floor_from_sample(
            search, sample.bank, run.files.read_arrays(paths.BANK_FLOOR)["gain"], trial_s
        )
    run.files.write_json(paths.FLOOR, measured._asdict() if settings.ranks_by_odds else {"floor": measured.floor})
    print(f"the floor is {measured.floor}")
