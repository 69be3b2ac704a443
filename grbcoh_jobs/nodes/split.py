"""Splits the bank into chunks, each with the same templates for the bank chi-squared test."""

from __future__ import annotations

from grbcoh_jobs import paths
from grbcoh_jobs.bank.templates import split_bank, spread_sample
from grbcoh_jobs.products import Run


def main(run: Run) -> None:
    settings, bank = run.analysis.settings, run.files.read_arrays(run.analysis.bank_file)["templates"]
    test_templates = spread_sample(bank, settings.search.bank_chisq_templates)
    for chunk, templates in enumerate(split_bank(bank, settings.bank.chunks)):
        run.files.write_arrays(paths.bank_chunk(chunk), templates=templates, test_templates=test_templates)
