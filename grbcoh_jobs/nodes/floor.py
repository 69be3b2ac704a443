"""Measures the floor on the statistic, which background, on-source and injections then share."""

from __future__ import annotations

from grbcoh_jobs import paths
from grbcoh_jobs.background.floor import measure_floor
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run


def main(run: Run) -> None:
    settings, bank = run.analysis.settings.search, run.bank()
    search = run.search(spread_sample(bank, settings.bank_chisq_templates), settings, floor=0)
    floor = measure_floor(search, bank, run.analysis.timeline.trial_s)
    run.files.write_json(paths.FLOOR, {"floor": floor})
    print(f"the floor is {floor}")
