"""Joins the bank's bands, if any, and splits it into chunks, each with the same templates for the bank test."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.background.sample import BankSample
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.filtering.stored_groups import as_arrays
from grbcoh_jobs.store import paths


def main(run: Run) -> None:
    settings = run.analysis.settings
    if bands := range(len(run.analysis.bank_bands)):
        bank = np.concatenate([run.files.read_arrays(paths.bank_band(band))["templates"] for band in bands])
        bank["id"] = np.arange(len(bank))
        run.files.write_arrays(paths.PLACED_BANK, templates=bank)
    else:
        bank = run.bank()
    tests, grouped = spread_sample(bank, settings.search.bank_chisq_templates), GroupedBank.of(bank, settings.search)
    for chunk, templates in enumerate(grouped.chunks(settings.bank.chunks)):
        arrays = as_arrays(grouped.only(templates)) if run.analysis.cache_entry else {"templates": templates}
        run.files.write_arrays(paths.bank_chunk(chunk), **arrays, test_templates=tests)
    if run.analysis.cache_entry:
        run.files.write_arrays(paths.BANK_SAMPLE, **BankSample.of(grouped, tests).as_arrays())
