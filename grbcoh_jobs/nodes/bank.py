"""Places the template bank for the network's noise."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs import paths
from grbcoh_jobs.bank.files import default_approximants
from grbcoh_jobs.bank.placement import network_inverse_psd, place_templates
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.products import Run

LENGTH_S = 8


def main(run: Run) -> None:
    settings = run.analysis.settings
    bins = np.arange(int(settings.search.f_low_hz * LENGTH_S), int(settings.search.f_high_hz * LENGTH_S))
    inverse_psds = np.array([whitener.inverse_asd(LENGTH_S)[bins] ** 2 for whitener in run.whiteners])
    inverse_psd = network_inverse_psd(run.network.response(run.sky_grid.points), inverse_psds)
    masses = place_templates(settings.bank, bins / LENGTH_S, inverse_psd)
    approximants = default_approximants(masses.sum(axis=1), settings.bank)
    bank = make_bank(*masses.T, f_lower_hz=settings.search.f_low_hz, approximant=approximants)
    run.files.write_arrays(paths.PLACED_BANK, templates=bank)
    print(f"placed {len(bank)} templates")
