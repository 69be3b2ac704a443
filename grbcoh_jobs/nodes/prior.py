"""Weighs the bank's templates by the assumed population."""

from __future__ import annotations

import json

import numpy as np

from grbcoh_jobs.bank.templates import by_id
from grbcoh_jobs.injections.population import inspiral_snrs
from grbcoh_jobs.injections.prior import template_prior
from grbcoh_jobs.nodes.model_noise import for_placing
from grbcoh_jobs.products import Run
from grbcoh_jobs.sky.sphere import to_ra_dec_deg
from grbcoh_jobs.store import paths


def main(run: Run) -> None:
    settings, bank, run = run.analysis.settings, run.bank(), for_placing(run)

    def snr_at_1_mpc(binaries: np.ndarray) -> np.ndarray:
        placed = binaries.copy()
        placed["ra_deg"], placed["dec_deg"] = to_ra_dec_deg(np.resize(run.sky_samples, (len(placed), 3)))
        return np.linalg.norm(inspiral_snrs(placed, run.network, run.whiteners, settings.search), axis=1)

    prior = template_prior(bank, settings, snr_at_1_mpc, *run.network_noise(), region=run.region_of(bank))
    terms = by_id(bank, prior.terms)
    run.files.write_arrays(paths.TEMPLATE_PRIOR, template_terms=terms, covered_json=json.dumps(prior.covered))
