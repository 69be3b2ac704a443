"""Places the template bank for the network's noise: a lattice whole, a spinning bank one band of chirp mass a node."""

from __future__ import annotations

import numpy as np

from grbcoh_jobs.bank.aligned import place_aligned
from grbcoh_jobs.bank.placement import place_templates
from grbcoh_jobs.bank.precessing_placement import place_precessing
from grbcoh_jobs.bank.region import templates_of
from grbcoh_jobs.bank.templates import tilted
from grbcoh_jobs.nodes.model_noise import for_placing
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths


def main(run: Run, band: int | None) -> None:
    region, search, noise = run.analysis.settings.bank, run.analysis.settings.search, for_placing(run).network_noise()
    if band is None:
        name, bank = paths.PLACED_BANK, templates_of(region, search.f_low_hz, *place_templates(region, *noise).T)
    else:
        chirp_masses = run.analysis.bank_bands[band]
        name, bank = paths.bank_band(band), place_aligned(region, chirp_masses, search, *noise)
        if region.places_cones:
            bank = np.append(tilted(bank), place_precessing(region, chirp_masses, bank, search, *noise))
    run.files.write_arrays(name, templates=bank)
    print(f"placed {len(bank)} templates")
