"""Runs with a floor, and injections that are searched for with the whole bank."""

import dataclasses

import numpy as np
import pytest

from grbcoh_jobs.injections import recovery
from grbcoh_jobs.injections.population import draw_injections
from grbcoh_jobs.nodes.inject import injection_search
from grbcoh_jobs.products import Run
from grbcoh_jobs.search.ranking.by_odds import OddsRanking
from grbcoh_jobs.search.triggers import Cut
from grbcoh_jobs.store.paths import SKY
from support.runs import (
    assert_same_results,
    background,
    grbcoh,
    plan,
    read_arrays,
    read_json,
    run_here,
    settings,
    write_bank,
)

SET = "injections__sets__bns__"
AFTER_SEARCH = ("merge", "preliminary", "background", "inject", "sensitivity", "follow_up", "report")


def words(folder):
    rng = np.random.default_rng(0)
    bank = write_bank(folder / "bank.hdf", [6.0, *rng.uniform(5, 12, 199)], [2.0, *rng.uniform(1.5, 3, 199)])
    bodies = {
        f"{SET}{body}": f"{{mass_mean={mass}, mass_sigma=0, mass_max=9, spin_max=0}}"
        for body, mass in (("primary", 6), ("secondary", 2))
    }
    return [
        *("--grb", "100928A", "--ifos", "H1", "L1", "--bank", bank, "--long-slides", 1),
        *settings(data__span_s=300, search__coherent_threshold=4.5, search__single_threshold=2.5),
        *settings(search__empty_trial_share=0.25, injections__sets__nsbh__count=0),
        *settings(**bodies, **{f"{SET}count": 18}),
    ]


@pytest.fixture(scope="module")
def floored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("floored")
    return run_here(plan(folder / "run", *words(folder)), skip=())


@pytest.mark.slow
def test_background_on_source_and_injections_share_the_floor(floored):
    floor, statistic = read_json(floored, "results/floor.json")["floor"], background(floored)["trial_statistic"]
    assert 4.5 < floor <= statistic[statistic > 0].min()
    assert 0.1 < np.mean(statistic == 0) < 0.5
    injected = read_arrays(floored, "results/injections-bns.h5")
    triggers = injected["recovered"]["trigger"]
    survivors = triggers["reweighted_snr"][(triggers["cut"] == Cut.NONE) & (triggers["coherent_snr"] > 0)]
    assert survivors.min() >= floor
    assert grbcoh("open-box", floored) == 0
    result = read_json(floored, "results/open-box.json")
    assert result["floor"] == read_json(floored, "results/background.json")["floor"] == floor
    assert result["event"] is None or result["event"]["reweighted_snr"] >= floor
    assert f"re-weighted SNR of {floor:.2f} do not count" in (floored / "report/index.html").read_text()


@pytest.mark.slow
def test_results_do_not_depend_on_the_jobs(floored, tmp_path):
    split = "--bank-chunks", 3, "--slides-per-job", "all", *settings(injections__per_job=7)
    other = run_here(plan(tmp_path / "run", *words(tmp_path), *split))
    assert_same_results(other, floored)
    assert np.array_equal(*(read_arrays(each, "results/injections-bns.h5")["recovered"] for each in (other, floored)))


def matched_at(search, injections, snrs):
    injections = injections.copy()
    drawn_snrs = [np.linalg.norm(search.signal(each, "SpinTaylorT4").optimal_snr) for each in injections]
    injections["distance_mpc"] *= np.divide(drawn_snrs, snrs)
    return [search.matched(search.signal(each, "SpinTaylorT4")) for each in injections]


def recovered_at(run, snr, count, **changes):
    search = injection_search(run)
    analysis, sky = run.analysis.model_copy(update={"injection_batches": {"bns": (36,)}}), run.files.read_arrays(SKY)
    drawn, _ = draw_injections(analysis, "bns", 0, sky["samples"], run.network, run.whiteners)
    signals = matched_at(search, drawn[:count], snr)
    return search.recover_together([dataclasses.replace(each, **changes) for each in signals])["trigger"]


@pytest.mark.slow
def test_an_injection_finds_its_best_template_without_being_told_of_it(floored):
    run = Run.open(floored)
    told, misled = recovered_at(run, 20, 3), recovered_at(run, 20, 3, shortlist=run.bank()[-1:])
    assert np.all(told["reweighted_snr"] > 15)
    assert np.array_equal(told, misled)


@pytest.mark.slow
def test_the_noises_own_triggers_find_no_injection(floored):
    """Without this, the bank's triggers in noise would find one in nine."""
    assert not recovered_at(Run.open(floored), 0.01, 36)["coherent_snr"].any()


@pytest.mark.slow
def test_an_injection_below_the_floor_says_so(floored):
    run = Run.open(floored)
    vars(run)["floor"] = 30.0
    triggers = recovered_at(run, 15, 2)
    assert triggers["cut"].tolist() == [Cut.FLOOR] * 2
    assert np.all(triggers["reweighted_snr"] > 10)


@pytest.mark.slow
def test_a_loud_injection_spares_templates_a_test_and_keeps_its_odds(tmp_path, monkeypatch):
    by_odds = settings(search__ranking="likelihood", population__flat_share=1, **{f"{SET}count": 4})
    folder = run_here(plan(tmp_path / "run", *words(tmp_path), *by_odds), skip=("search", *AFTER_SEARCH))
    search, drawn = injection_search(Run.open(folder)), read_arrays(folder, "work/injections/bns-drawn-000.h5")
    signals, entered, enter = matched_at(search, drawn["injections"], [18, 25, 40, 60]), [], OddsRanking.enter

    def counting(ranking, contest):
        entered[-1] += len(contest.triggers)
        enter(ranking, contest)

    def recovered(share):
        entered.append(0)
        monkeypatch.setattr(recovery, "LOUD_SHARE", share)
        return search.recover_together(signals)

    monkeypatch.setattr(OddsRanking, "enter", counting)
    spared, whole = recovered(recovery.LOUD_SHARE), recovered(0)
    assert np.all(whole["trigger"]["statistic"] > recovery.LOUD_SNR)
    assert np.array_equal(spared, whole)
    assert entered[0] < entered[1]
