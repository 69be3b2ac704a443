"""The fast search finds, in each trial, the trigger that the plain one finds."""

import numpy as np
import pytest

from grbcoh_jobs.background.slides import slid_trials
from grbcoh_jobs.bank.templates import make_bank, spread_sample
from grbcoh_jobs.injections.excerpts import window_around
from grbcoh_jobs.nodes.inject import injection_search
from grbcoh_jobs.products import Run
from grbcoh_jobs.search import engine
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.sky.grid import SkyGrid
from grbcoh_jobs.sky.sphere import to_ra_dec_deg, to_vectors
from grbcoh_jobs.store import paths
from reference import reference_triggers
from support.runs import background, plan, read_arrays, read_json, run_here, settings, write_bank
from support.scenes import GPS, HLV, TEST_TEMPLATES, Scene

TOLERANCE = 0.01


def mixed_bank(f_low_hz):
    """Templates with three filter rates, spin and a merger."""
    names = ["TaylorF2", "TaylorF2", "TaylorF2", "IMRPhenomD" if f_low_hz == 40 else "IMRPhenomXAS"]
    return make_bank([2.6, 9, 21, 14], [2.4, 1.6, 3, 11], [0, 0.5, 0, -0.3], f_lower_hz=f_low_hz, approximant=names)


def is_at_single_threshold(trigger, settings):
    return abs(np.sort(trigger["snr"])[-settings.detectors_above_threshold] - settings.single_threshold) < 0.005


def assert_same_loudest(fast, everything, grid, settings):
    """Where two triggers, or a trigger and a cut, lie within the tolerance of each other, either outcome is right."""
    identical = 0
    for found, triggers in zip(fast, everything, strict=True):
        winner = max((t for t in triggers if t["margin"] >= 1), key=lambda t: t["reweighted_snr"], default=None)
        sure = max((t["reweighted_snr"] for t in triggers if t["margin"] > 1 + TOLERANCE), default=0)
        if not found["reweighted_snr"]:
            assert not sure
            identical += winner is None
            continue
        (same,) = [t for t in triggers if t["template"] == found["template"] and abs(t["gps"] - found["gps"]) < 3e-4]
        if abs(same["gps"] - found["gps"]) > 1e-5 and any(is_at_single_threshold(t, settings) for t in (found, same)):
            continue  # the peak is where the threshold cuts off a slope
        assert found["coherent_snr"] == pytest.approx(same["coherent_snr"], rel=TOLERANCE / 4)
        point = np.argmax(grid.points @ to_vectors(float(found["ra_deg"]), float(found["dec_deg"])))
        if abs(same["gps"] - found["gps"]) > 1e-5 or (point, found["polarization"]) != (
            same["point"],
            same["polarization"],
        ):
            continue  # the other side of a flat peak
        identical += same is winner
        assert same["margin"] > 1 - TOLERANCE
        assert found["reweighted_snr"] >= sure * (1 - TOLERANCE)
        assert found["reweighted_snr"] == pytest.approx(same["reweighted_snr"], rel=TOLERANCE)
        assert found["arrival_gps"] == pytest.approx(same["arrival_gps"], abs=1e-6, rel=0)
        assert found["snr"] == pytest.approx(same["snr"], abs=0.03)
        for test in "bins", "auto", "bank":
            assert found[f"{test}_chisq"] == pytest.approx(same[test], abs=0.02, rel=0.02)
    assert identical >= 0.95 * len(fast)


@pytest.mark.parametrize(
    ("ifos", "run", "f_low_hz", "polarization", "radius_deg", "thresholds"),
    [
        (HLV, "S6", 40, "circular", 0, (4.3, 2.7)),
        pytest.param(HLV, "S6", 40, "unrestricted", 0, (4.9, 2.9), marks=pytest.mark.slow),
        (("H1", "L1"), "O4", 28, "circular", 0, (4.3, 2.6)),
        pytest.param(("H1", "K1", "L1", "V1"), "O5", 28, "unrestricted", 0, (4.6, 2.7), marks=pytest.mark.slow),
        (HLV, "O3", 30, "circular", 3, (4.7, 2.9)),
    ],
)
def test_same_loudest_trigger_in_each_trial(ifos, run, f_low_hz, polarization, radius_deg, thresholds):
    scene = Scene(ifos, 108, run, seed=11, f_low_hz=f_low_hz)
    scene.inject(12, GPS - 20.3, masses=(2.6, 2.4), inclination=0.4)
    scene.inject(30, GPS - 41.0, masses=(14, 11), inclination=2.9, approximant="IMRPhenomD")
    scene.raw[0].add(scene.detectors[0].glitch(GPS - 9, snr=14, frequency_hz=130, quality=8, phase_rad=0))
    trials, bank, whitened = scene.slid_trials(lead_s=32, slides=4), mixed_bank(f_low_hz), scene.whitened()
    grid = SkyGrid(scene.grid(radius_deg).points)
    search = scene.search(
        grid, polarization=polarization, coherent_threshold=thresholds[0], single_threshold=thresholds[1]
    )

    fast = search.run(whitened, trials, bank).loudest
    directions = np.radians(to_ra_dec_deg(grid.points)).T
    slow = reference_triggers(
        ifos, whitened, scene.whiteners, GPS, directions, trials, bank, TEST_TEMPLATES, search.settings
    )

    assert np.count_nonzero(fast["reweighted_snr"]) > len(fast) / 2
    assert_same_loudest(fast, slow, grid, search.settings)


@pytest.fixture(scope="module")
def unpruned_run(tmp_path_factory):
    """Planned, run and opened as a user does, with glitches in the noise.

    The templates are shorter than the bank test's waveforms, or each would be tested against nearly itself.
    """
    folder = tmp_path_factory.mktemp("unpruned")
    words = "--grb", "190525A", "--preset", "paper", "--ifos", "H1", "L1", "--sky-error", 0, "--allow-short-data"
    words += "--bank", write_bank(folder / "bank.hdf", [8.0, 14], [2.5, 3]), "--long-slides", 1, "--injections", 6
    changes = settings(
        search__prefilter="false",
        search__coherent_threshold=3.9,
        search__single_threshold=2.2,
        search__bank_chisq_templates=2,
        search__auto_chisq_points=8,
        data__span_s=230,
        data__buffer_trials=2,
        slides__trials_per_block=7,
        slides__short=1,
        simulation__glitches_per_hour=100,
        simulation__glitch_snr_max=12,
        injections__sets__nsbh__count=0,
        injections__sets__bns__primary="{mass_mean=8, mass_sigma=0, mass_max=9, spin_max=0}",
        injections__sets__bns__secondary="{mass_mean=2.5, mass_sigma=0, spin_max=0}",
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(engine, "Prefilter")
        return Run.open(run_here(plan(folder / "run", *words, *changes, "--open-box"))), folder / "run"


def plain_search(run, whitened, trials):
    analysis, bank = run.analysis, run.bank()
    search, directions = analysis.settings.search, np.radians(to_ra_dec_deg(run.sky_grid.points)).T
    data = analysis.ifos, whitened, run.whiteners, analysis.trigger.gps, directions, trials
    return reference_triggers(*data, bank, spread_sample(bank, search.bank_chisq_templates), search)


def loudest_statistic(triggers):
    return max((each["reweighted_snr"] for each in triggers if each["margin"] >= 1), default=0)


def test_without_the_prefilter_a_run_has_the_references_background_event_and_p_value(unpruned_run):
    run, folder = unpruned_run
    timeline, stored, result = run.analysis.timeline, background(folder), read_json(folder, "results/open-box.json")
    sources = slid_trials(timeline, run.analysis.ifos, run.analysis.settings.slides).sources
    trials = Trials(timeline.first_trial_gps, timeline.trial_s, timeline.trials_with_data, sources)
    plain = plain_search(run, run.off_source_whitened(timeline.start_gps, timeline.end_gps), trials)
    found = stored["triggers"]
    assert np.count_nonzero(found["statistic"]) > len(found) / 2 > 40
    assert_same_loudest(found, plain, run.sky_grid, run.analysis.settings.search)

    (on_source,) = plain_search(run, run.on_source_whitened(), Trials.single(timeline.on_source_start_gps, 6, 2))
    event, statistics = loudest_statistic(on_source), np.array([*map(loudest_statistic, plain)])
    assert result["event"]["reweighted_snr"] == pytest.approx(event, rel=TOLERANCE / 4)
    assert (result["louder_trials"], result["trials"]) == (louder := np.sum(statistics >= event), len(statistics))
    assert result["p_value"] == pytest.approx(max(louder, 1) / len(statistics))


def test_without_the_prefilter_a_runs_injections_have_the_references_triggers(unpruned_run):
    run, folder = unpruned_run
    stored, search = read_arrays(folder, paths.recovered_injections("bns", 0)), injection_search(run)
    # Beside a fainter one, a trigger may be the noise's own, which the reference does not tell apart.
    is_clear, expected = np.linalg.norm(stored["recovered"]["optimal_snr"], axis=1) > 6, []
    for injection in stored["injections"][is_clear]:
        signal = search.signal(injection, "SpinTaylorT4")
        noise = search.excerpts.whitened(run.off_source_series("strain", *signal.span_gps))
        (triggers,) = plain_search(run, search.excerpts.conditioned(noise, signal)[0], window_around(signal))
        expected.append(loudest_statistic(triggers))
    assert np.count_nonzero(expected) >= 3
    assert stored["recovered"]["trigger"]["reweighted_snr"][is_clear] == pytest.approx(expected, rel=TOLERANCE / 4)
