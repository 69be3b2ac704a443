"""Measures how well the bank matches random signals in this run's noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from grbcoh_jobs.bank import verification
from grbcoh_jobs.bank.precessing_signals import draw_precessing
from grbcoh_jobs.bank.region import dark_share, draw_signals
from grbcoh_jobs.bank.templates import by_id
from grbcoh_jobs.nodes.model_noise import for_placing
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths


def _check(run: Run) -> dict[str, Any]:
    """With ``neighbours``: the ids of the templates that each signal was matched with, best first."""
    settings, bank, rng = run.analysis.settings, run.bank(), np.random.default_rng(0)
    region = run.region_of(bank)
    matchers = verification.matchers_by_kind(bank, run.network_inverse_psd(verification.LENGTH_S), settings.search)
    signals = draw_signals(region, settings.search.f_low_hz, region.verify_signals, rng)
    precessing = draw_precessing(region, settings.search.f_low_hz, region.verify_precessing, rng)
    matches, neighbours = map(np.hstack, zip(*(each.nearest_matches(signals) for each in matchers), strict=True))
    return {
        "signals": signals,
        "fitting_factor": matches.max(axis=1),
        "neighbours": np.take_along_axis(neighbours, np.argsort(-matches, kind="stable"), axis=1),
        "precessing": precessing,
        "dark_share": dark_share(settings.bank, rng) if region.em_bright else np.nan,
        **verification.precession_losses(matchers, precessing),
    }


def _checked_again(run: Run) -> dict[str, Any]:
    """The signals of the check in model noise, with the templates that were nearest there."""
    settings, bank, probes = run.analysis.settings, run.bank(), run.files.read_arrays(paths.BANK_PROBES)
    matcher = verification.Matcher(bank, run.network_inverse_psd(verification.LENGTH_S), settings.search)
    templates = bank[by_id(bank, np.arange(len(bank)))[probes["neighbours"]]]
    return probes | {"fitting_factor": matcher.first_matches(probes["signals"], templates, settings.bank.min_match)}


def main(run: Run, in_model_noise: bool) -> None:
    if in_model_noise:
        run.files.write_arrays(paths.BANK_PROBES, **_check(for_placing(run)))
        return
    checked = _checked_again(run) if run.analysis.cache_entry else _check(run)
    del checked["neighbours"]
    run.files.write_arrays(paths.BANK_CHECK, **checked)
