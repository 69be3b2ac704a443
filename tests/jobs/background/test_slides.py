"""Properties of time slides and of the background that they give."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from grbcoh.planner.span import lay_out_trials
from grbcoh.reading.config import changed
from grbcoh_jobs.background.slides import slid_trials, slide_offsets, trial_starts_gps
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.products import Run
from grbcoh_jobs.settings import Settings
from support.runs import NO_POSTERIOR, background, plan, read_json, run_here, settings, staged_run, tiny_run
from support.scenes import GPS, HLV, Scene

IFOS = ("H1", "L1", "V1", "K1", "G1")


@pytest.mark.parametrize("detectors", [2, 3, 4, 5])
def test_no_pair_repeats_an_offset_or_gets_zero(detectors):
    for size in range(1, 50):
        offsets = slide_offsets(size, detectors)
        assert not offsets[0].any()
        for first, second in combinations(offsets.T, 2):
            assert len(set((second - first) % size)) == len(offsets)


def test_three_detectors_get_every_slide_that_exists():
    assert [len(slide_offsets(size, 3)) for size in (21, 41, 42)] == [21, 41, 41]
    assert slide_offsets(21, 3)[:11].tolist() == [[0, n, 2 * n] for n in range(11)]


def test_long_slides_of_a_long_span_stay_within_rings_that_memory_can_hold(tmp_path):
    analysis = Run.open(plan(tmp_path / "run", *staged_run(tmp_path), *settings(data__span_s=52_640))).analysis
    timeline = analysis.timeline
    sources = slid_trials(timeline, analysis.ifos, analysis.settings.slides, [0, 1, 30]).sources
    rings = np.searchsorted([ring.stop for ring in timeline.ring_trials], sources, "right")
    assert np.all(rings == rings[:, :1])
    assert timeline.rings > 9
    assert max(map(len, timeline.ring_trials)) < 2 * 32 * 21
    assert len(np.unique(sources[:, :2], axis=0)) == len(sources) > 0.97 * 33 * 52_640 / 6


@pytest.mark.parametrize("seed", range(40))
def test_trials_hold_only_usable_time_and_never_meet_twice(seed):
    rng = np.random.default_rng(seed)
    ifos, template_s = IFOS[: rng.integers(2, 6)], rng.uniform(1, 120)
    span = int(GPS) - int(rng.integers(400, 900)), int(GPS) + int(rng.integers(10, 900))
    vetoes = {
        ifo: [(start, start + rng.exponential(15)) for start in rng.uniform(*span, rng.integers(4))] for ifo in ifos
    }
    layout = {
        "data": {"vetoes": vetoes, "on_source_before_s": int(rng.integers(1, 8))},
        "slides": {"trials_per_block": int(rng.integers(2, 24))},
    }
    chosen = changed(Settings(), layout)
    timeline = lay_out_trials(GPS, span, template_s, chosen)
    counts = {
        "short": len(slide_offsets(timeline.trials_per_block, len(ifos))) - 1,
        "long": len(slide_offsets(timeline.blocks, len(ifos))) - 1,
    }

    trials = slid_trials(timeline, ifos, chosen.slides.model_copy(update=counts))

    starts = trial_starts_gps(timeline)[trials.sources]
    ends, on_source = starts + timeline.trial_s, (GPS - chosen.data.on_source_before_s, GPS + 1)
    buffer_s = max(8 * timeline.trial_s, template_s) - 1e-6
    assert len(starts)
    assert np.all((ends <= on_source[0] - buffer_s) | (starts >= on_source[1] + buffer_s))
    assert np.all((starts - template_s - 4 >= span[0]) & (ends + 4 <= span[1]))
    for index, ifo in enumerate(ifos):
        for veto_start, veto_end in vetoes[ifo]:
            assert np.all((ends[:, index] + 0.0215 <= veto_start) | (starts[:, index] - 0.0215 >= veto_end))
    is_zero_lag = (trials.long_slide == 0) & (trials.short_slide == 0)
    for first, second in combinations(trials.sources.T, 2):
        assert len(set(zip(first, second, strict=True))) == len(first)
        assert np.array_equal(first == second, is_zero_lag)


def test_slid_trigger_reports_each_detectors_true_time():
    """Each detector gets the signal in another trial, so it is whole only in the slide that lines those up."""
    scene = Scene(HLV, 100, seed=None)
    trials, arrivals = scene.slid_trials(lead_s=16, slides=5), []
    for index, trial in enumerate((10, 1, 4)):  # slide 3 of 12 trials, across the wrap
        gps, alone = trials.start_gps + 6 * trial + 2.3456, Scene(HLV, 100, seed=None)
        alone.inject(20, gps, masses=(12, 9), approximant="IMRPhenomD")
        scene.raw[index] = alone.raw[index]
        arrivals.append(gps + (0.743e-3, 4.552e-3, 20.354e-3)[index])
    bank = make_bank(12, 9, f_lower_hz=40, approximant="IMRPhenomD")
    loudest = scene.search().run(scene.whitened(), trials, bank).loudest
    row = np.argmax(loudest["reweighted_snr"])
    assert trials.sources[row].tolist() == [10, 1, 4]
    assert loudest[row]["coherent_snr"] == pytest.approx(20, rel=0.01)
    assert loudest[row]["arrival_gps"] == pytest.approx(
        arrivals, abs=1.5e-3, rel=0
    )  # LAL's time origins differ by 1 ms
    assert np.ptp(loudest[row]["arrival_gps"] - arrivals) < 2e-6


def test_loud_on_source_signal_leaves_the_background_unchanged(tmp_path):
    words = [*tiny_run(tmp_path), "--open-box", *NO_POSTERIOR]
    quiet = run_here(plan(tmp_path / "quiet", *words))
    signal = settings(simulation__signal_snr=300, simulation__signal_mass1=4, simulation__signal_mass2=2.5)
    loud = run_here(plan(tmp_path / "loud", *words, *signal))
    assert read_json(loud, "results/open-box.json")["event"]["coherent_snr"] > 150
    assert np.count_nonzero(background(quiet)["trial_statistic"]) > 300
    assert background(loud)["trial_statistic"] == pytest.approx(background(quiet)["trial_statistic"], rel=1e-5)


@pytest.mark.slow
def test_trigger_rate_does_not_depend_on_the_offset(tmp_path):
    trials = background(run_here(plan(tmp_path / "run", *tiny_run(tmp_path, span_s=900), "--long-slides", 6)))
    statistic = trials["trial_statistic"]
    is_loud = statistic > np.median(statistic)
    assert np.median(statistic) > 0
    place_in_block = trials["sources"][:, 0] % 21
    wraps = trials["sources"][:, 1] % 21 < place_in_block
    for groups in trials["long_slide"], trials["short_slide"], trials["long_slide"] * 11 + trials["short_slide"], wraps:
        table = stats.contingency.crosstab(groups, is_loud).count
        assert stats.chi2_contingency(table).pvalue > 0.001


def test_trials_are_identical_however_the_work_is_split(tmp_path):
    words = [*tiny_run(tmp_path, span_s=300), "--sky-error", 1.5, *settings(search__refine_threshold=5)]
    splits = [(1, 1), (3, 2), (2, "all")]
    runs = [
        plan(tmp_path / f"run{chunks}", *words, "--bank-chunks", chunks, "--slides-per-job", per_job)
        for chunks, per_job in splits
    ]
    first, *others = (background(run_here(folder))["triggers"] for folder in runs)
    assert np.count_nonzero(first["reweighted_snr"]) > len(first) / 2
    for other in others:
        assert np.array_equal(first, other)
