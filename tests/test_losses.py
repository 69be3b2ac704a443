"""What the gate loses, against the plain reference. `GRBCOH_SIGNALS=400` gives the validation page's figures.

Each scene has a signal in every trial, drawn evenly in volume, and is searched with one template that they nearly
match. In a real bank a signal has several chances.
"""

import os
from dataclasses import dataclass, replace
from itertools import count, product

import h5py
import numpy as np
import pytest
from reference import Detector, lal_template, reference_triggers
from scenes import DEC_DEG, GPS, HLV, RA_DEG, TEST_TEMPLATES, Scene
from scipy import optimize, special, stats
from test_precession import CONES, scene_with, template_of

from grbcoh_jobs.background.floor import CREDIT_QUANTILE, lesser_terms
from grbcoh_jobs.bank.templates import durations_s, make_bank
from grbcoh_jobs.search import gate, harmonics
from grbcoh_jobs.search.engine import CoherentSearch, Trials
from grbcoh_jobs.search.odds import OddsModel
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.sky.grid import SkyGrid, draw_from_disc
from grbcoh_jobs.sky.network import Network
from grbcoh_jobs.sky.sphere import to_ra_dec_deg, to_vectors
from grbcoh_jobs.strain.bandpass import band_pass
from grbcoh_jobs.strain.series import STRAIN_UNIT, TimeSeries
from grbcoh_jobs.strain.whitening import Whitener, median_psd

SIGNALS = int(os.environ.get("GRBCOH_SIGNALS", 100))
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
    return Staged(scene, whitened, whiteners, bank, grid, trials, directions, snrs)


def both_searches(case, number, samples):
    """For each signal of a scene: its optimal SNR, and the statistic from the fast search and from the plain one."""
    scene, whitened, whiteners, bank, grid, trials, directions, snrs = vars(staged(case, number, samples)).values()
    # The two tests that only cut are small, since the gate knows nothing of them and the reference is slow.
    settings = scene.settings(
        auto_chisq_points=2, auto_cut=0, bank_cut=0, detectors_above_threshold=case.detectors_needed
    )
    search = CoherentSearch(scene.network, grid, whiteners, TEST_TEMPLATES[:1], settings, case.floor)
    fast = search.run(whitened, trials, bank).loudest["reweighted_snr"]
    plain = reference_triggers(
        case.ifos, whitened, whiteners, GPS, directions, trials, bank, TEST_TEMPLATES[:1], settings
    )
    winners = [max((t["reweighted_snr"] for t in each if t["margin"] >= 1), default=0) for each in plain]
    return np.column_stack([snrs, fast, winners])


def half_found_snr(snrs, is_found):
    def cost(fit):
        return -np.sum(special.log_ndtr(np.where(is_found, 1, -1) * fit[1] * np.log(snrs / fit[0])))

    return optimize.minimize(cost, [7, 6], method="Nelder-Mead").x[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_signals_above_the_median_trial_are_rarely_lost(name, request):
    case, found = CASES[name], np.zeros((0, 3))
    samples = request.getfixturevalue("samples") if case.run == "real" else None
    median = case.floor + MEDIAN_ABOVE_FLOOR if case.floor else 1e-9
    for number in count():
        found = np.concatenate([found, both_searches(case, number, samples)])
        if np.sum(found[:, 2] >= median) >= SIGNALS:
            break
    snrs, fast, plain = found.T
    ratios = fast[plain >= median] / plain[plain >= median]
    lost, differences = int(np.sum(ratios < 0.99)), np.abs(ratios[ratios >= 0.99] - 1)
    distance_ratio = half_found_snr(snrs, plain >= median) / half_found_snr(snrs, fast >= median)
    print(
        f"{name}: {lost} of {len(ratios)} lost, {np.sum(ratios == 0)} of them wholly; the others differ by "
        f"{np.median(differences):.3%}, and {np.sum(differences > 0.01)} by over 1%; "
        f"50% distance {distance_ratio - 1:+.2%}"
    )
    assert stats.binom.sf(lost - 1, len(ratios), 1 / 200) > 0.01
    assert np.quantile(differences, 0.99) < 0.01
    assert distance_ratio == pytest.approx(1, abs=0.01)


def by_odds(each, number, floor=0.0, **model):
    settings = each.scene.settings(ranking="likelihood", auto_chisq_points=2, auto_cut=0, bank_cut=0)
    odds = OddsModel(np.array([TEMPLATE_TERMS[number % 2]]), **model)
    search = CoherentSearch(each.scene.network, each.grid, each.whiteners, TEST_TEMPLATES[:1], settings, floor, odds)
    return search.run(each.whitened, each.trials, each.bank).loudest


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


@pytest.mark.slow
@pytest.mark.parametrize("name", ODDS_CASES)
def test_the_gate_costs_the_odds_little_distance(name, request, monkeypatch):
    """Against a gate that is wide open: no floor, no doubt of any direction, and thrice the slack."""
    case, scenes, opened = ODDS_CASES[name], [], []
    samples = request.getfixturevalue("samples") if case.run == "real" else None
    median = case.floor + MEDIAN_ABOVE_FLOOR
    with monkeypatch.context() as patch:
        patch.setattr(gate, "DOUBT_SHARE", 0)
        patch.setattr(gate, "SLACK_SIGMAS", 3)
        patch.setattr(harmonics, "SIFTED_SHARE", 0.5)
        while sum(np.sum(each["statistic"] >= median) for each in opened) < SIGNALS:
            scenes.append((staged if case.binaries else staged_cone)(case, number := len(scenes), samples))
            opened.append(by_odds(scenes[-1], number))
    opened, snrs = np.concatenate(opened), np.concatenate([each.snrs for each in scenes])
    # At equal odds, signals have the terms of the noise triggers from which a run measures this.
    near = opened[(opened["statistic"] > case.floor) & (opened["statistic"] < case.floor + 1)]
    credit = np.quantile(lesser_terms(near), CREDIT_QUANTILE)
    gated = np.concatenate([by_odds(each, n, case.floor, sky_credit=credit) for n, each in enumerate(scenes)])
    gated, opened = gated["statistic"], opened["statistic"]
    is_lost, is_clear = gated < 0.99 * opened, opened >= median + 0.5
    distance_ratio = half_found_snr(snrs, opened >= median) / half_found_snr(snrs, gated >= median)
    print(
        f"{name}: {np.sum(is_lost[opened >= median])} of {np.sum(opened >= median)} lost, and "
        f"{np.sum(is_lost[is_clear])} of the {is_clear.sum()} from 0.5 above the median; "
        f"50% distance {distance_ratio - 1:+.2%}"
    )
    assert stats.binom.sf(np.sum(is_lost[is_clear]) - 1, is_clear.sum(), 1 / 200) > 0.01
    # The gate sees only a precessing template's lead, so it loses more of those that barely count.
    assert distance_ratio == pytest.approx(1, abs=0.01 if case.binaries else 0.03)


@pytest.mark.slow
def test_adding_a_detector_does_not_shorten_the_reach():
    """The same signals on a wide patch, above the threshold that each network's own noise passes one time in twenty."""
    case = Case("O3", ("L1", "V1", "K1"), NSBH, 0, radius_deg=30, is_peaked=True)
    scenes, found = [staged(case, number, None) for number in range(8)], {}
    for chosen in [0], [0, 1], [0, 2], [0, 1, 2]:
        network, statistics = Network.at([case.ifos[each] for each in chosen], GPS), []
        for each in scenes:
            settings = each.scene.settings(ranking="likelihood", coherent_threshold=4)
            search = CoherentSearch(network, each.grid, [each.whiteners[n] for n in chosen], TEST_TEMPLATES, settings)
            trials = replace(each.trials, sources=each.trials.sources[:, chosen])
            both = ([whitened[n] for n in chosen] for whitened in (each.scene.whitened(), each.whitened))
            statistics.append([search.run(whitened, trials, each.bank).loudest["statistic"] for whitened in both])
        noise, signals = np.hstack(statistics)
        assert np.quantile(noise, 0.95) > 0
        found["".join(network.ifos)] = int(np.sum(signals > np.quantile(noise, 0.95)))
    print(f"of {len(signals)} signals: {found}")
    assert found["L1V1"] > found["L1"]
    assert found["L1K1"] == pytest.approx(found["L1"], rel=0.02)
    assert found["L1V1K1"] == pytest.approx(found["L1V1"], rel=0.02)
