"""A plan's CPU time, from rates measured as docs/performance.md describes. Expect a factor of two on other machines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from grbcoh_jobs.background.slides import trial_counts
from grbcoh_jobs.bank.waveforms import INTERPOLATED_MODELS
from grbcoh_jobs.injections.recovery import FEWEST_TEMPLATES

if TYPE_CHECKING:
    from grbcoh.planning import Plan

FILTER_S_PER_DETECTOR_SECOND = 6e-6
PEAK_SEARCH_S_PER_TRIAL = 5e-8
SKY_POINTS_PER_DOUBLING = 4
LALSIMULATION_TEMPLATE_S = 0.05
START_S_PER_DETECTOR_SECOND = 1.2e-4
INJECTION_S, INJECTION_S_PER_TEMPLATE = 0.2, 0.9e-3
# Ladders add a match with each of those templates, and their rungs.
LADDER_S, LADDER_S_PER_TEMPLATE = 0.4, 0.3e-3
NARROWED_SHARE = 0.07
SPINNING_TEMPLATES_PER_LATTICE_ONE = 16


@dataclass(frozen=True)
class Cost:
    background_s: float
    packed_background_s: float
    injections_s: float


def _bank_size(plan: Plan) -> int:
    if plan.user_bank is not None:
        return len(plan.user_bank)
    from grbcoh_jobs.bank.placement import estimate_bank_size
    from grbcoh_jobs.sky.network import Network
    from grbcoh_jobs.strain.observing_runs import model_psd, run_at

    analysis, search = plan.analysis, plan.analysis.settings.search
    run, bins = (
        analysis.simulated_run or run_at(analysis.trigger.gps),
        np.arange(search.f_low_hz, search.f_high_hz, dtype=int),
    )
    inverse_psds = np.array([1 / model_psd(ifo, run, 1, search.sample_rate_hz)[bins] for ifo in analysis.ifos])
    inverse_psd = Network.at(analysis.ifos, analysis.trigger.gps).combined_inverse_psd(
        plan.patch.grid.points, inverse_psds
    )
    region = analysis.settings.bank
    spin_factor = 1 + SPINNING_TEMPLATES_PER_LATTICE_ONE * region.bh_spin_max * (region.mass1_max > region.ns_mass_max)
    return round(estimate_bank_size(region, bins.astype(float), inverse_psd) * spin_factor)


def estimate_cost(plan: Plan) -> Cost:
    analysis, settings, templates = plan.analysis, plan.analysis.settings, _bank_size(plan)
    data_s = len(analysis.ifos) * (analysis.timeline.end_gps - analysis.timeline.start_gps)
    from_lalsimulation = (
        0
        if plan.user_bank is None
        else int(np.sum(~np.isin(plan.user_bank["approximant"], [b"TaylorF2", *INTERPOLATED_MODELS])))
    )
    pass_s = data_s * (templates * FILTER_S_PER_DETECTOR_SECOND + settings.bank.chunks * START_S_PER_DETECTOR_SECOND)
    pass_s += from_lalsimulation * LALSIMULATION_TEMPLATE_S
    sky_factor = 1 + (analysis.sky_points - 1) / SKY_POINTS_PER_DOUBLING
    peaks_s = templates * trial_counts(analysis)["total"] * sky_factor * PEAK_SEARCH_S_PER_TRIAL
    tried = min(
        templates, max(FEWEST_TEMPLATES, NARROWED_SHARE * (settings.injections.template_window or 1) * templates)
    )
    injections = sum(each.count for each in settings.injections.sets.values())
    passes = len(analysis.long_slide_groups)
    each_s = INJECTION_S + tried * INJECTION_S_PER_TEMPLATE
    each_s += (LADDER_S + tried * LADDER_S_PER_TEMPLATE) * settings.injections.ladders
    return Cost(passes * pass_s + peaks_s, pass_s + peaks_s, injections * each_s)
