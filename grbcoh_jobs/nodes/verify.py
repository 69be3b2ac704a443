"""Measures how well the bank matches random signals in this run's noise."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.bank import verification
from grbcoh_jobs.bank.precessing_signals import draw_precessing
from grbcoh_jobs.bank.region import dark_share, draw_signals
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths


def main(run: Run) -> None:
    settings, bank, rng = run.analysis.settings, run.bank(), np.random.default_rng(0)
    region = run.region_of(bank)
    matchers = verification.matchers_by_kind(bank, run.network_inverse_psd(verification.LENGTH_S), settings.search)
    signals = draw_signals(region, settings.search.f_low_hz, region.verify_signals, rng)
    precessing = draw_precessing(region, settings.search.f_low_hz, region.verify_precessing, rng)
    run.files.write_arrays(
        paths.BANK_CHECK,
        signals=signals,
        fitting_factor=np.max([each.aligned_fitting_factors(signals) for each in matchers], axis=0),
        precessing=precessing,
        dark_share=dark_share(settings.bank, rng) if region.em_bright else np.nan,
        **verification.precession_losses(matchers, precessing),
    )
