"""A plan's CPU time, from rates measured as docs/performance.md describes. Other processors differ by up to twice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from grbcoh_jobs.background.slides import trial_counts
from grbcoh_jobs.bank.precession import precesses
from grbcoh_jobs.bank.waveforms import has_sparse_form
from grbcoh_jobs.injections.distance_scans import OFF_SOURCE_SCANS
from grbcoh_jobs.store.analysis import Analysis, Stage

if TYPE_CHECKING:
    from grbcoh.planner.planning import Plan

# For each second of each detector's data, in each pass.
SCAN_S, REFERENCE_S, START_S = 4e-7, 1e-5, 1.2e-4
# Without the prefilter, for each template: in place of the scan, and for each second of each trial.
UNPRUNED_S, UNPRUNED_TRIAL_S = 1.5e-4, 4e-6
REFERENCES_PER_TEMPLATE_SECOND = 3.5
# Candidates, for each trial: of one template at one point and a threshold of 6; and of any bank down to its floor.
CANDIDATES_S, FLOORED_CANDIDATES_S = 7e-8, 6e-3
SKY_POINTS_PER_DOUBLING, FLOORED_SKY_POINTS = 13, 800
REAL_NOISE_FACTOR = 1.4
# For each template, in each job that takes it in.
GROUPING_S, SAMPLED_GROUPING_S = 2.2e-5, 2e-3
# An injection's or a distance scan's own cost, that for each second of the longest template, and for each template.
INJECTION_S, DISTANCE_SCAN_S = (0.06, 1.5e-3, 2.7e-6), (0.125, 2.5e-3, 8.3e-7)
# Placing and checking the bank, and measuring the floor, for each template; and conditioning, for each second.
SPINNING_BANK_S, FLOOR_S, CONDITION_S = 1.1e-3, 1.5e-4, 1.2e-3
SPINNING_TEMPLATES_PER_LATTICE_ONE = 16
# With the odds: weighing a template, and the share of a scan of the bank that fitting the noise takes.
PRIOR_S, FIT_SHARE = 1.9e-4, 0.08
# With precession: its share of a placed bank, and what one such template adds to placing it, and to its candidates.
PRECESSING_SHARE, PRECESSING_BANK_S, PRECESSING_CANDIDATES = 0.33, 2e-3, 2


@dataclass(frozen=True)
class Cost:
    background_s: float
    packed_background_s: float
    injections_s: float
    preparation_s: float


def _precessing_share(analysis: Analysis, user_bank: np.ndarray | None) -> float:
    if user_bank is not None:
        return float(np.mean(precesses(user_bank)))
    return PRECESSING_SHARE * analysis.settings.bank.places_cones


def bank_size(analysis: Analysis, sky_points: np.ndarray, user_bank: np.ndarray | None) -> int:
    """An estimate, unless the bank is the user's."""
    if user_bank is not None:
        return len(user_bank)
    from grbcoh_jobs.bank.placement import estimate_bank_size
    from grbcoh_jobs.sky.network import Network
    from grbcoh_jobs.strain.observing_runs import model_psd, run_at

    search = analysis.settings.search
    run = analysis.simulated_run or run_at(analysis.trigger.gps)
    bins = np.arange(search.f_low_hz, search.f_high_hz, dtype=int)
    inverse_psds = np.array([1 / model_psd(ifo, run, 1, search.sample_rate_hz)[bins] for ifo in analysis.ifos])
    inverse_psd = Network.at(analysis.ifos, analysis.trigger.gps).combined_inverse_psd(sky_points, inverse_psds)
    region = analysis.settings.bank
    spin_factor = 1 + SPINNING_TEMPLATES_PER_LATTICE_ONE * region.bh_spin_max * (region.mass1_max > region.ns_mass_max)
    aligned = estimate_bank_size(region, bins.astype(float), inverse_psd) * spin_factor
    return round(aligned / (1 - _precessing_share(analysis, None)))


def _data_s(analysis: Analysis) -> int:
    return len(analysis.ifos) * analysis.timeline.span_s


def _scan_s(analysis: Analysis) -> float:
    return SCAN_S if analysis.settings.search.prefilter else UNPRUNED_S


def _candidates_s(analysis: Analysis, templates: int) -> float:
    """For each trial."""
    search, points = analysis.settings.search, analysis.sky_points - 1
    rate = math.exp((6**2 - search.coherent_threshold**2) / 2) * (1 + points / SKY_POINTS_PER_DOUBLING)
    # Without a floor, each chunk's loudest trigger so far is one.
    floors = 1 if search.empty_trial_share else 4 * analysis.settings.bank.chunks
    floored_s = FLOORED_CANDIDATES_S * math.sqrt(1 + points / FLOORED_SKY_POINTS) * floors
    pairing_s = 0 if search.prefilter else templates * UNPRUNED_TRIAL_S
    return (min(templates * rate * CANDIDATES_S, floored_s) / 6 + pairing_s) * analysis.timeline.trial_s


def search_time_s(analysis: Analysis, templates: int, passes: int, precessing_share: float = 0) -> float:
    """Of all search nodes, less their start."""
    lightest, heaviest = analysis.chirp_mass_range
    spread_s = analysis.timeline.longest_template_s * (1 - (lightest / heaviest) ** (5 / 3))
    references = min(templates, 1 + REFERENCES_PER_TEMPLATE_SECOND * spread_s)
    filtering_s = passes * _data_s(analysis) * (templates * _scan_s(analysis) + references * REFERENCE_S)
    candidates_s = _candidates_s(analysis, templates) * (1 + PRECESSING_CANDIDATES * precessing_share)
    in_gaussian_noise_s = filtering_s + trial_counts(analysis)["total"] * candidates_s
    return in_gaussian_noise_s * (1 if analysis.simulated else REAL_NOISE_FACTOR)


def stage_time_s(analysis: Analysis, stage: Stage, templates: int) -> float:
    seconds = len(analysis.ifos) * analysis.timeline.trial_s * (stage.stretches + 1)
    return seconds * templates * _scan_s(analysis) * 1.3 + stage.trial_count * _candidates_s(analysis, templates)


def _injections_s(analysis: Analysis, templates: int) -> float:
    batches = [count for counts in analysis.injection_batches.values() for count in counts]
    scans = sum(count + min(count, OFF_SOURCE_SCANS) for count in batches)
    rates = np.multiply(INJECTION_S, sum(batches)) + np.multiply(DISTANCE_SCAN_S, scans)
    rates[2] *= _scan_s(analysis) / SCAN_S
    in_gaussian_noise_s = float(rates @ (1, analysis.timeline.longest_template_s, templates))
    return in_gaussian_noise_s * (1 if analysis.simulated else REAL_NOISE_FACTOR)


def estimate_cost(plan: Plan) -> Cost:
    analysis, settings = plan.analysis, plan.analysis.settings
    templates = bank_size(analysis, plan.patch.grid.points, plan.user_bank)
    precessing_share = _precessing_share(analysis, plan.user_bank)
    sampled = 0 if plan.user_bank is None else int(np.sum(~has_sparse_form(plan.user_bank)))
    grouping_s = templates * GROUPING_S + sampled * SAMPLED_GROUPING_S

    def background_s(passes: int) -> float:
        starts_s = passes * (settings.bank.chunks * _data_s(analysis) * START_S + grouping_s)
        return starts_s + search_time_s(analysis, templates, passes, precessing_share)

    parts = sum(len(analysis.injection_parts(name)) for name in settings.injections.sets)
    per_template_s = (SPINNING_BANK_S + PRECESSING_BANK_S * precessing_share) * bool(analysis.bank_bands)
    per_template_s += FLOOR_S * _scan_s(analysis) / SCAN_S * bool(settings.search.empty_trial_share)
    per_template_s += (PRIOR_S + FIT_SHARE * _data_s(analysis) * _scan_s(analysis)) * settings.search.ranks_by_odds
    return Cost(
        background_s(len(analysis.long_slide_groups)),
        background_s(1),
        _injections_s(analysis, templates) + parts * grouping_s,
        _data_s(analysis) * CONDITION_S + templates * per_template_s + grouping_s,
    )
