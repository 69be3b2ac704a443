"""Joins the bank's bands, if any, and splits it into chunks, each with the same templates for the bank test."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.store import paths


def main(run: Run) -> None:
    settings = run.analysis.settings
    if bands := range(len(run.analysis.bank_bands)):
        bank = np.concatenate([run.files.read_arrays(paths.bank_band(band))["templates"] for band in bands])
        bank["id"] = np.arange(len(bank))
        run.files.write_arrays(paths.PLACED_BANK, templates=bank)
    else:
        bank = run.bank()
    test_templates = spread_sample(bank, settings.search.bank_chisq_templates)
    for chunk, templates in enumerate(GroupedBank.of(bank, settings.search).chunks(settings.bank.chunks)):
        run.files.write_arrays(paths.bank_chunk(chunk), templates=templates, test_templates=test_templates)
