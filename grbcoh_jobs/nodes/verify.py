"""Measures how well the bank matches random signals in this run's noise."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.bank import verification
from grbcoh_jobs.bank.precessing_signals import draw_precessing
from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.bank.region import dark_share, draw_signals, region_around
from grbcoh_jobs.products import Run


def main(run: Run) -> None:
    settings, bank, rng = run.analysis.settings, run.bank(), np.random.default_rng(0)
    region = region_around(bank, settings.bank) if run.analysis.bank_file == paths.USER_BANK else settings.bank
    noise = run.network_inverse_psd(verification.LENGTH_S), settings.search
    # Apart, so that neither kind crowds the other out of a signal's neighbours.
    matchers = {
        kind: verification.Matcher(bank[precesses(bank) == kind], *noise) for kind in np.unique(precesses(bank))
    }
    signals = draw_signals(region, settings.search.f_low_hz, region.verify_signals, rng)
    precessing = draw_precessing(region, settings.search.f_low_hz, region.verify_precessing, rng)
    by_kind = [each.precessing_fitting_factors(precessing) for each in matchers.values()]
    run.files.write_arrays(
        paths.BANK_CHECK,
        signals=signals,
        fitting_factor=np.max([each.aligned_fitting_factors(signals) for each in matchers.values()], axis=0),
        precessing=precessing,
        precessing_fitting_factor=np.max(by_kind, axis=0),
        dark_share=dark_share(settings.bank, rng) if region.em_bright else np.nan,
        **({"precessing_fitting_factor_without": by_kind[0]} if len(by_kind) > 1 else {}),
    )
