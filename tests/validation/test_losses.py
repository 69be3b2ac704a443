"""What the prefilter loses. `GRBCOH_SIGNALS=400` gives the validation page's figures."""

import os
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy import stats

from grbcoh_jobs.search.engine import CoherentSearch
from grbcoh_jobs.sky.network import Network
from reference import reference_triggers
from support.losses import (
    CASES,
    NSBH,
    ODDS_CASES,
    Case,
    half_found_snr,
    prefiltered_searches,
    search_of,
    staged,
    unpruned_scenes,
)
from support.scenes import GPS, TEST_TEMPLATES

SIGNALS = int(os.environ.get("GRBCOH_SIGNALS", 100))


def both_searches(case, number, samples):
    """For each signal of a scene: its optimal SNR, and the statistic from the fast search and from the plain one."""
    each = staged(case, number, samples)
    search = search_of(each, number, case, by_odds=False)
    fast = search.run(each.whitened, each.trials, each.bank).loudest["reweighted_snr"]
    data = case.ifos, each.whitened, each.whiteners, GPS, each.directions, each.trials
    plain = reference_triggers(*data, each.bank, TEST_TEMPLATES[:1], search.settings)
    winners = [max((t["reweighted_snr"] for t in row if t["margin"] >= 1), default=0) for row in plain]
    return np.column_stack([each.snrs, fast, winners])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_signals_above_the_median_trial_are_rarely_lost(name, request):
    case, found = CASES[name], np.zeros((0, 3))
    samples = request.getfixturevalue("samples") if case.run == "real" else None
    median = case.median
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ODDS_CASES)
def test_the_prefilter_costs_the_odds_little_distance(name, request):
    case = ODDS_CASES[name]
    samples = request.getfixturevalue("samples") if case.run == "real" else None
    (scenes, unpruned), median = unpruned_scenes(case, True, SIGNALS, samples), case.median
    searches = prefiltered_searches(case, True, scenes, unpruned)
    kept = np.concatenate([search.run(each.whitened, each.trials, each.bank).loudest for search, each in searches])
    kept, unpruned, snrs = kept["statistic"], unpruned["statistic"], np.concatenate([each.snrs for each in scenes])
    is_lost, is_clear = kept < 0.99 * unpruned, unpruned >= median + 0.5
    distance_ratio = half_found_snr(snrs, unpruned >= median) / half_found_snr(snrs, kept >= median)
    print(
        f"{name}: {np.sum(is_lost[unpruned >= median])} of {np.sum(unpruned >= median)} lost, and "
        f"{np.sum(is_lost[is_clear])} of the {is_clear.sum()} from 0.5 above the median; "
        f"50% distance {distance_ratio - 1:+.2%}"
    )
    assert stats.binom.sf(np.sum(is_lost[is_clear]) - 1, is_clear.sum(), 1 / 200) > 0.01
    # It sees only a precessing template's dominant harmonic, so it loses more of those that barely count.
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
