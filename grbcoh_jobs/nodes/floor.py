"""Measures the floor on the statistic, which background, on-source and injections then share."""

from __future__ import annotations

from grbcoh_jobs.background.floor import measure_floor
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.store import paths


def main(run: Run) -> None:
    settings = run.analysis.settings.search
    tests = spread_sample(run.bank(), settings.bank_chisq_templates)
    search = CoherentSearch(run.network, run.sky_grid, run.whiteners, tests, settings, odds=run.prior_odds)
    measured = measure_floor(search, run.grouped_bank(), run.analysis.timeline.trial_s)
    run.files.write_json(paths.FLOOR, measured._asdict() if settings.ranks_by_odds else {"floor": measured.floor})
    print(f"the floor is {measured.floor}")
