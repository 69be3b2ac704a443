"""Scenes for measuring what the prefilter loses.

Each has a signal in every trial, drawn evenly in volume, and is searched with one template that they nearly match. In a
real bank a signal has several chances.
"""

from dataclasses import dataclass
from itertools import product

import h5py
import numpy as np
from scipy import optimize, special

from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.bank.templates import durations_s, make_bank
from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.search.prefilter.levels import lesser_terms
from grbcoh_jobs.search.prefilter.tuning import Tuning
from grbcoh_jobs.search.ranking.by_odds import OddsModel
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import ConditioningSettings, SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid, draw_from_disc
from grbcoh_jobs.sky.sphere import to_ra_dec_deg, to_vectors
from grbcoh_jobs.strain.bandpass import band_pass
from grbcoh_jobs.strain.gating import gate
from grbcoh_jobs.strain.series import STRAIN_UNIT, TimeSeries
from grbcoh_jobs.strain.whitening import Whitener, median_psd
from reference import Detector, lal_template
from support.cones import CONES, scene_with, template_of
from support.scenes import DEC_DEG, GPS, HLV, RA_DEG, TEST_TEMPLATES, Scene

TRIAL_S, FAINTEST_SNR, LOUDEST_SNR = 3, 5, 60
# The advanced bank's floors, and how far above them its median trial lies.
POINT_FLOOR, PATCH_FLOOR, MEDIAN_ABOVE_FLOOR = 6.12, 6.7, 0.13
BNS, NSBH = ((1.2, 2), (1.2, 1.6), 0.05), ((4, 20), (1.2, 2.8), 0.9)


@dataclass(frozen=True)
class Case:
    run: str
    ifos: tuple
    binaries: tuple  # ranges of the two masses, and the largest spin
    floor: float
    radius_deg: float = 0
    f_low_hz: float = 30
    approximant: str = "IMRPhenomXAS"
    duration_s: int = 236
    detectors_needed: int = 2
    is_peaked: bool = False
    gate_s: float = 0  # in the first detector, once in every 5 s

    @property
    def median(self):
        return self.floor + MEDIAN_ABOVE_FLOOR if self.floor else 1e-9


CASES = {
    "S6, no floor": Case("S6", HLV, ((1.4, 20), (1, 3), 0), 0, f_low_hz=40, approximant="TaylorF2"),
    "O2, BNS": Case("O2", ("H1", "L1"), BNS, POINT_FLOOR, approximant="TaylorF2"),
    "O3, NSBH, patch": Case("O3", HLV, NSBH, PATCH_FLOOR, radius_deg=5),
    "O4, one detector enough": Case("O4", ("L1", "V1"), NSBH, PATCH_FLOOR, detectors_needed=1),
    "O4, heavy": Case("O4", HLV, ((25, 80), (5, 40), 0.9), POINT_FLOOR),
    "O5, spins above 0.9": Case("O5", HLV, ((8, 25), (1, 3), -0.998), POINT_FLOOR),
    "O5, from 10 Hz": Case("O5", ("H1", "L1"), ((6, 15), (2.5, 3), 0.9), POINT_FLOOR, f_low_hz=10, duration_s=490),
    "joined real noise, patch": Case("real", ("H1", "L1"), NSBH, PATCH_FLOOR, radius_deg=8),
}
# The odds' floor for GRB 190425A, and the terms of a template that the population favours and of one that it does not.
ODDS_FLOOR, TEMPLATE_TERMS = 6.35, (2.0, -2.3)
ODDS_CASES = {
    "O3, a wide patch": Case("O3", HLV, NSBH, ODDS_FLOOR, radius_deg=30, is_peaked=True),
    "O4, L1 V1, BNS": Case("O4", ("L1", "V1"), BNS, ODDS_FLOOR, radius_deg=30, approximant="TaylorF2", is_peaked=True),
    "joined real noise, a wide patch": Case("real", ("H1", "L1"), NSBH, ODDS_FLOOR, radius_deg=30, is_peaked=True),
    "O2, a weak Virgo": Case("O2", HLV, NSBH, ODDS_FLOOR, radius_deg=8),
    "O3, gated": Case("O3", ("H1", "L1"), NSBH, ODDS_FLOOR, radius_deg=8, gate_s=1),
    "O3, precessing": Case("O3", HLV, None, ODDS_FLOOR, radius_deg=8),
}


def real_noise(samples, ifo, case, number):
    """Whitened by its own spectrum, ungated, and moved to the scene's time."""
    with h5py.File(next((samples / "joined-noise").glob(f"?-{ifo}_*"))) as file:
        raw = TimeSeries(file["strain/Strain"][()] / STRAIN_UNIT, 0, 2048)
    start = 8 + number * 211 % (raw.end_gps - case.duration_s - 16)
    strain = band_pass(raw.between, start, start + case.duration_s, SearchSettings(f_low_hz=case.f_low_hz)).faded()
    psd = median_psd(raw, 8, np.arange(8, raw.end_gps - 16, 8))
    whitener = Whitener.from_psd(psd, 2048, (case.f_low_hz, 1000), 8)
    return TimeSeries(whitener.whiten(strain).samples, int(GPS) + 10 - case.duration_s, 2048), whitener


def draw_template(case, rng):
    (mass1, mass2), spin = (np.exp(rng.uniform(*np.log(each))) for each in case.binaries[:2]), case.binaries[2]
    spin = rng.uniform(-spin, spin) if spin >= 0 else rng.uniform(0.9, -spin) * rng.choice([-1, 1])
    return make_bank(mass1, mass2, spin, f_lower_hz=case.f_low_hz, approximant=case.approximant)


def add_signals(whitened, detectors, template, trials, rng, shares=None):
    """Each has a phase error that costs up to 3% of its match. Returns their optimal SNRs.

    ``shares`` are those of the sky points; without them all are alike.
    """
    snrs = FAINTEST_SNR * rng.uniform((FAINTEST_SNR / LOUDEST_SNR) ** 3, 1, trials.count) ** (-1 / 3)
    frequencies, length_s = detectors[0].frequencies, detectors[0].length_s
    whites, sigmas = zip(*(d.unit(lal_template(template, length_s, 1000)) for d in detectors), strict=True)
    error = np.cos(rng.uniform(2, 5) * np.log(frequencies + 1) + rng.uniform(0, 7))
    amplitudes = np.zeros((len(detectors), length_s * 4096), complex)
    for trial, snr in enumerate(snrs):
        point = rng.integers(len(detectors[0].delays)) if shares is None else rng.choice(len(shares), p=shares)
        cosine = rng.uniform(np.cos(np.pi / 6), 1) * rng.choice([-1, 1])
        plus, cross = np.array([d.patterns[point] for d in detectors]).T
        seen = np.array(sigmas) * (plus * (1 + cosine**2) / 2 - 1j * cross * cosine) * np.exp(2j * np.pi * rng.random())
        time_s = trials.start_gps - whitened[0].start_gps + (trial + rng.uniform(0.01, 0.99)) * TRIAL_S
        for row, d, amplitude in zip(amplitudes, detectors, snr * seen / np.linalg.norm(seen), strict=True):
            row[round((time_s + d.delays[point]) * 4096)] = amplitude
    size = rng.uniform(0, 0.34)
    for series, white, row in zip(whitened, whites, amplitudes, strict=True):
        spectrum = white * np.exp(1j * size * error) * np.fft.fft(row)[: len(white)]
        series.samples[:] += np.fft.irfft(spectrum)[: len(series.samples)] * np.sqrt(2 * 2048)
    return snrs


@dataclass(frozen=True)
class Staged:
    scene: Scene
    whitened: list
    whiteners: list
    bank: np.ndarray
    grid: SkyGrid
    trials: Trials
    directions: np.ndarray
    snrs: np.ndarray


def staged(case, number, samples):
    rng, is_real = np.random.default_rng([number, *case.run.encode()]), case.run == "real"
    scene = Scene(case.ifos, case.duration_s, "O3" if is_real else case.run, number + 1, case.f_low_hz)
    whitened, whiteners = scene.whitened(), scene.whiteners
    if is_real:
        whitened, whiteners = zip(*(real_noise(samples, ifo, case, number) for ifo in case.ifos), strict=True)
    bank, grid = draw_template(case, rng), SkyGrid(scene.grid(case.radius_deg).points)
    shares = None
    if case.is_peaked:
        drawn = draw_from_disc(to_vectors(RA_DEG, DEC_DEG), np.radians(case.radius_deg / 3), 20_000, rng)
        grid = grid.weighted_by(drawn, scene.network, 0.0005)
        sigma = [np.linalg.norm(each.inverse_asd(8)[240:] * np.arange(240, 8193) ** (-7 / 6)) for each in whiteners]
        shares = grid.probabilities * np.linalg.norm(scene.network.response(grid.points) * sigma, axis=1) ** 3
        shares /= shares.sum()
    stretches = int((case.duration_s - durations_s(bank)[0] - 16) // TRIAL_S)
    sources = np.tile(np.arange(stretches)[:, None], len(case.ifos))
    trials, directions = (
        Trials(GPS + 1 - TRIAL_S * stretches, TRIAL_S, stretches, sources),
        np.radians(to_ra_dec_deg(grid.points)).T,
    )
    detectors = [
        Detector(*each, GPS, trials.start_gps, directions) for each in zip(case.ifos, whitened, whiteners, strict=True)
    ]
    snrs = add_signals(whitened, detectors, bank[0], trials, rng, shares)
    if case.gate_s:
        starts_gps, chirps = (
            np.arange(trials.start_gps, GPS, 5),
            ChirpRecogniser(whiteners[0], (0.87, 7), scene.settings()),
        )
        gate(
            whitened[0], whiteners[0], chirps, ConditioningSettings(), [(gps, gps + case.gate_s) for gps in starts_gps]
        )
    return Staged(scene, whitened, whiteners, bank, grid, trials, directions, snrs)


def staged_cone(case, number, samples):
    """One of LAL's precessing signals in every trial, and its own template."""
    rng, cone = np.random.default_rng(number), [*CONES.values()][number % len(CONES)]
    off_axis_deg = np.degrees(np.arccos(rng.uniform(np.cos(np.pi / 6), 1) * rng.choice([-1, 1])))
    signal = scene_with(cone, 1, off_axis_deg, model="IMRPhenomXP", ifos=case.ifos).whitened()
    scene, stretches = Scene(case.ifos, case.duration_s, case.run, number + 1, case.f_low_hz), 50
    whitened, sources = scene.whitened(), np.tile(np.arange(stretches)[:, None], len(case.ifos))
    snrs = FAINTEST_SNR * rng.uniform((FAINTEST_SNR / LOUDEST_SNR) ** 3, 1, stretches) ** (-1 / 3)
    for (series, each), (trial, snr) in product(zip(whitened, signal, strict=True), enumerate(snrs[::-1])):
        series.add(TimeSeries(snr * each.samples, each.start_gps - TRIAL_S * trial, each.rate_hz))
    trials, grid = Trials(GPS + 1 - TRIAL_S * stretches, TRIAL_S, stretches, sources), scene.grid(case.radius_deg)
    return Staged(scene, whitened, scene.whiteners, template_of(*cone), grid, trials, None, snrs)


def half_found_snr(snrs, is_found):
    def cost(fit):
        return -np.sum(special.log_ndtr(np.where(is_found, 1, -1) * fit[1] * np.log(snrs / fit[0])))

    return optimize.minimize(cost, [7, 6], method="Nelder-Mead").x[0]


def search_of(each, number, case, by_odds, **changes):
    """The two tests that only cut are small, since the prefilter knows nothing of them and the reference is slow."""
    changes |= {"ranking": "likelihood"} if by_odds else {"detectors_above_threshold": case.detectors_needed}
    settings = each.scene.settings(auto_chisq_points=2, auto_cut=0, bank_cut=0, **changes)
    odds = OddsModel(np.array([TEMPLATE_TERMS[number % 2]]))
    return CoherentSearch(each.scene.network, each.grid, each.whiteners, TEST_TEMPLATES[:1], settings, case.floor, odds)


def unpruned_scenes(case, by_odds, signals, samples):
    """Scenes until enough signals beat the median trial; and their loudest triggers without the prefilter."""
    scenes, found = [], []
    while sum(np.sum(each["statistic"] >= case.median) for each in found) < signals:
        scenes.append(each := (staged if case.binaries else staged_cone)(case, number := len(scenes), samples))
        search = search_of(each, number, case, by_odds, prefilter=False)
        found.append(search.run(each.whitened, each.trials, each.bank).loudest)
    return scenes, np.concatenate(found)


def prefiltered_searches(case, by_odds, scenes, unpruned, tuning=None):
    """At equal odds, signals have the terms of the noise triggers from which a run measures the prefilter's credit."""
    tuning, near = tuning or Tuning(), (unpruned["statistic"] > case.floor) & (unpruned["statistic"] < case.floor + 1)
    credit = np.quantile(lesser_terms(unpruned[near]), tuning.credit_quantile) if by_odds else None
    for number, each in enumerate(scenes):
        search = search_of(each, number, case, by_odds).with_floor(case.floor, credit)
        search.tuning = tuning
        yield search, each
