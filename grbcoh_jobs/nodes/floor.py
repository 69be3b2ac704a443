"""Measures the floor on the statistic, which background, on-source and injections then share."""

from __future__ import annotations

from functools import partial

from grbcoh_jobs import paths
from grbcoh_jobs.background.floor import measure_floor
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run


def main(run: Run) -> None:
    settings, bank = run.analysis.settings.search, run.bank()
    search_with = partial(run.search, spread_sample(bank, settings.bank_chisq_templates), settings)
    floor = measure_floor(search_with, bank, run.analysis.timeline.trial_s)
    run.files.write_json(paths.FLOOR, {"floor": floor})
    print(f"the floor is {floor}")
