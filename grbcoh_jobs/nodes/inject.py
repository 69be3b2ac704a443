"""Searches for part of a set's injections."""

from __future__ import annotations

from functools import partial

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.bank.templates import spread_sample
from grbcoh_jobs.injections.recovery import InjectionSearch
from grbcoh_jobs.products import Run


def injection_search(run: Run) -> InjectionSearch:
    bank = run.bank()
    search_with = partial(run.search, spread_sample(bank, run.analysis.settings.search.bank_chisq_templates))
    return InjectionSearch(run.analysis, search_with, run.whiteners, partial(run.off_source_series, "strain"), bank)


def main(run: Run, set_name: str, part: int) -> None:
    search, approximant = injection_search(run), run.analysis.settings.injections.sets[set_name].approximant
    batch, chosen = run.analysis.injection_parts(set_name)[part]
    injections = run.files.read_arrays(paths.drawn_injections(set_name, batch))["injections"][chosen]
    recovered = np.array([search.recover(injection, approximant) for injection in injections])
    run.files.write_arrays(paths.recovered_injections(set_name, part), injections=injections, recovered=recovered)
