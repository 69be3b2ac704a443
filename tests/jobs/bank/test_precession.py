"""Precessing templates: their model against LAL's, their orientations against a plain sum, and the search with them."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats

from grbcoh_jobs.bank import orientations
from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.kernels import C
from grbcoh_jobs.search.filtering.references import GroupedBank
from grbcoh_jobs.search.matches import SignalMatcher
from grbcoh_jobs.search.ranking import harmonics
from grbcoh_jobs.search.ranking.chisq import ChisqTests
from grbcoh_jobs.search.ranking.contest import Standings
from grbcoh_jobs.search.statistic import odds
from grbcoh_jobs.search.statistic.reweighting import aligned_equivalent_snr
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.search.triggers import NETWORK_TERMS, POLARIZATIONS, Cut, keep_loudest
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.levelling import level
from support.cones import CONES, scene_with, template_of
from support.glitchy_scenes import ADVANCED
from support.scenes import GPS, NO_CUTS, Scene, model_whitener

TWISTS = 12


def aligned_of(mass1, mass2, along, _):
    return template_of(mass1, mass2, along, 0)


@pytest.mark.parametrize("from_face_on_deg", [20, 155])
@pytest.mark.parametrize("cone", CONES)
def test_lals_signal_is_recovered_whole_and_no_test_punishes_its_harmonics(cone, from_face_on_deg):
    """Without noise, a reduced chi-squared is all mismatch."""
    scene = scene_with(CONES[cone], 30, from_face_on_deg)
    found, aligned = (scene.loudest(each(*CONES[cone])) for each in (template_of, aligned_of))
    assert aligned["coherent_snr"] < 0.8 * 30
    assert found["lead_snr"] < found["coherent_snr"] == pytest.approx(30, rel=0.01)
    assert max(found["bins_chisq"], found["auto_chisq"], found["bank_chisq"], found["null_snr"]) < 0.6
    assert found["cut"] == Cut.NONE
    assert found["reweighted_snr"] == pytest.approx(
        aligned_equivalent_snr(found["coherent_snr"], found["precession_term"])
    )
    assert found["gps"] == pytest.approx(GPS, abs=0.002, rel=0)
    assert POLARIZATIONS[found["polarization"]] == (
        "left" if (from_face_on_deg < 90) != (cone == "reversed") else "right"
    )


@pytest.mark.parametrize("changes", [{"ranking": "likelihood"}, {"polarization": "unrestricted"}])
def test_on_a_patch_in_noise(changes):
    scene = scene_with(CONES["wide"], 14, 155, seed=0)
    found = scene.loudest(template_of(*CONES["wide"]), scene.grid(6), **changes)
    assert found["cut"] == Cut.NONE
    assert found["coherent_snr"] == pytest.approx(14, abs=2.5)
    assert found["coherent_snr"] > found["lead_snr"] + 0.5
    assert -np.log(C.TURN_RATES * C.DIRECTIONS * TWISTS) < found["precession_term"] < -1
    if found["log_odds"]:
        terms = sum(found[name] for name in NETWORK_TERMS) + found["noise_term"].sum()
        assert found["log_odds"] == pytest.approx(terms, abs=1e-3)


def test_loud_wide_cones_are_not_taken_for_bursts_of_noise():
    """Their amplitudes come in pulses, which an aligned chirp may not explain."""
    scene = Scene(("L1",), 64, "O3", f_low_hz=30)
    (noise,), kept = scene.whitened(), {False: [], True: []}
    chirps = {each: ChirpRecogniser(scene.whiteners[0], (0.87, 7), scene.settings(), each) for each in kept}
    for mass1, along, from_face_on_deg in product((18, 21, 24), (-0.4, -0.25), (15, 28)):
        waveform = scene_with((mass1, 1.1, along, 0.7), 1, from_face_on_deg, ifos=("L1",)).whitened()[0].samples
        for precession, shares in kept.items():
            series = noise.with_samples(noise.samples + 60 * waveform)
            whole = series.samples @ waveform
            level(series, scene.whiteners[0], chirps[precession], ADVANCED)
            shares.append(series.samples @ waveform / whole)
    assert min(kept[False]) < 0.8
    assert kept[True] == pytest.approx(np.ones(12), abs=0.04)


def plain_orientations(half_openings, turns, stretch, shares, terms, responses):
    """Each orientation's squared SNR and volume, with the spin-2 rotation written out as a fourth power."""
    steps = np.arange(C.DIRECTIONS)[:, None, None, None, None]
    half = np.arccos(1 - (1 - np.cos(np.radians(30))) * steps / (C.DIRECTIONS - 0.5)) / 2
    rates = 1 + stretch * np.linspace(-1, 1, C.TURN_RATES)[:, None, None, None]
    tilt = np.sin(half_openings) * np.exp(1j * (steps * np.pi * (3 - np.sqrt(5)) - rates * turns))
    own = (np.cos(half) * np.cos(half_openings) + np.sin(half) * tilt) ** 4
    other = (np.sin(half) * np.cos(half_openings) - np.cos(half) * tilt) ** 4
    twists = np.exp(-2j * np.pi * np.arange(TWISTS) / TWISTS)[:, None, None]
    weights = (responses / np.sqrt(shares @ np.cos(half_openings) ** 8))[:, None]
    heard = weights * own + twists * weights.conj() * other
    norms = np.sum(np.abs(heard) ** 2 * shares, axis=(-2, -1))
    return np.abs(np.sum(heard.conj() * terms, axis=(-2, -1))) ** 2 / norms, norms**1.5


@pytest.mark.parametrize("half_opening", [0.2, 0.75])
@pytest.mark.parametrize("polarization", ["circular", "unrestricted"])
def test_orientations_are_a_plain_sum(half_opening, polarization):
    rng, bins = np.random.default_rng(0), orientations.ConeBins(30, 1000, 0.25, 4096)
    hz, responses = bins.frequencies_hz, rng.normal(size=(2, 2)) @ [1, 1j]
    angles = np.array([half_opening * (hz / 100) ** 0.1, -9 * (hz / 100) ** -0.7])
    shares = np.diff(bins.edges) * np.exp(-(np.log(hz / [[80], [110]]) ** 2) / 0.5) / hz
    shares /= shares.sum(axis=1, keepdims=True)
    terms = np.sqrt(shares) * (rng.normal(size=(2, C.CONE_BINS, 2)) @ [1, 1j])
    terms += 6 * responses[:, None] * shares * (1 + 0.2 * np.tan(angles[0]) * np.exp(-1.1j * angles[1])) ** 4
    parts = np.stack([terms.real, terms.imag], axis=1)[None]
    exponent, peak = (
        odds.snr_exponent(SearchSettings(polarization=polarization)),
        (parts, responses[None], np.zeros((1, 2))),
    )
    (seen,) = bins.best_orientations(angles[None], [0.2], shares[None], np.zeros(1), *peak, exponent, odds.LEAST_SLOPE)
    shifted = terms * np.exp(2j * np.pi * hz * seen["shift"] / 4096)
    powers, volumes = plain_orientations(*angles, 0.2, shares, shifted, responses)
    assert seen["power"] == pytest.approx(powers.max(), rel=1e-4)
    slope = odds.snr_slope(powers.max(), exponent)
    mean = special.logsumexp(slope * (powers - powers.max()), b=volumes / volumes.sum())
    assert seen["log_occam_factor"] == pytest.approx(mean, abs=0.002)
    basis = responses * seen["gains"][:2]
    assert abs(np.vdot(basis, seen["snr"][:2])) ** 2 / np.vdot(basis, basis).real == pytest.approx(
        powers.max(), rel=1e-4
    )


@pytest.fixture(scope="module")
def noise():
    scene = Scene(("H1", "L1"), 400, "O3", f_low_hz=30)
    return scene, scene.whitened(), scene.slid_trials(lead_s=20, slides=40)


@pytest.mark.slow
@pytest.mark.parametrize("cone", ["narrow", "wide"])
def test_the_occam_factor_takes_back_what_noise_gains_from_the_freedom(noise, cone):
    scene, whitened, trials = noise
    search = scene.search(coherent_threshold=3.5, single_threshold=0, **NO_CUTS)
    free, aligned = (search.run(whitened, trials, each(*CONES[cone])).loudest for each in (template_of, aligned_of))
    level = np.quantile(aligned["coherent_snr"], 0.9)
    assert np.mean(free["coherent_snr"] > level) > 0.3
    assert np.mean(aligned_equivalent_snr(free["coherent_snr"], free["precession_term"]) > level) == pytest.approx(
        0.1, abs=0.06
    )


def test_the_tests_of_a_sum_of_harmonics_follow_the_chi_squared_distribution(noise):
    """Each detector has a sum of its own."""
    scene, whitened, trials = noise
    rng, search = np.random.default_rng(0), scene.search()
    dominant = next(search.filter_bank(whitened, trials, template_of(*CONES["wide"])))
    seen = np.zeros(1, C.Oriented)
    seen["turn_rate"], seen["mixes"][0, :2] = 1.1, rng.normal(size=(2, 5, 2)) @ [1, 1j]
    tests = ChisqTests(harmonics._mixed(dominant, np.zeros(1, int), seen, 2), search.bank_tests, search.settings)
    count, basis = 600, np.array([[[0.6, 0.8j]]])
    places = rng.integers(trials.count, size=(count, 2)), rng.integers(6 * 4096, size=(count, 2))
    arguments = *places, basis.repeat(count, axis=0), np.tile([0, 1], (count, 1))
    assert stats.kstest(30 * tests.frequency_bins(*arguments), stats.chi2(30).cdf).pvalue > 0.01
    assert tests.autocorrelation(*arguments).mean() == pytest.approx(1, abs=0.06)
    assert tests.template_bank(*arguments).mean() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_triggers_owe_nothing_to_the_rest_of_the_bank(noise):
    scene, whitened, trials = noise
    rng, search = np.random.default_rng(0), scene.search(ranking="likelihood", coherent_threshold=4.5)
    masses, across = (
        rng.uniform([11.9, 1.39], [12.1, 1.41], (12, 2)).T,
        rng.uniform(0.2, 0.9, 12) * (np.arange(12) % 3 > 0),
    )
    bank, apart = template_of(*masses, 0.1, across), Standings(*trials.sources.shape)
    for part in bank[7:], bank[3:7][::-1], bank[:3]:
        keep_loudest(apart.loudest, np.arange(len(trials.sources)), search.run(whitened, trials, part).loudest)
    together = search.run(whitened, trials, bank).loudest
    assert 0.3 < np.mean(together["in_plane_spin"] > 0) < 0.9
    assert np.array_equal(together, apart.loudest)


def test_a_signals_best_templates_have_a_precessing_one_first_only_if_it_precesses():
    """The bank has several references, and each signal is matched after another."""
    masses = np.array([12, 12, 6, 6, 16, 16]), np.array([1.4, 1.4, 1.4, 1.4, 1.3, 1.3])
    bank = template_of(*masses, [0.1, 0.1, 0.3, 0.3, -0.8, -0.8], [0, 0.85, 0, 0.7, 0, 0.45])
    matcher, grouped = SignalMatcher(model_whitener("L1", "O3", 30)), GroupedBank.of(bank, SearchSettings(f_low_hz=30))
    for cone, best in (CONES["wide"], 1), (CONES["narrow"], 3), (CONES["reversed"], 5), ((12, 1.4, 0.1, 0), 0):
        (whitened,) = scene_with(cone, 30, 20, ifos=("L1",)).whitened()
        assert matcher.best(whitened, Trials.single(GPS - 0.25, 0.5, 1), grouped, 2)["id"][0] == best
