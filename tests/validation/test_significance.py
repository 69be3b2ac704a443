import shutil

import numpy as np
import pytest
from scipy import stats

from grbcoh_jobs.background.result import mock_on_sources
from grbcoh_jobs.background.significance import clustered_variance, significance
from support.runs import NO_POSTERIOR, PAGES, plan, read_json, run_here, settings, write_bank

BACKGROUND = np.array([0, 0, 6.1, 6.5, 6.5, 7, 0, 0, 0, 8], np.float32)
SOURCES = np.repeat(np.arange(10)[:, None], 2, axis=1)


@pytest.mark.parametrize(
    ("statistic", "p_value", "louder"), [(6.5, 0.4, 4), (6.6, 0.2, 2), (8, 0.1, 1), (9, 0.1, 0), (0, 1, 10)]
)
def test_p_value_counts_equal_or_louder_trials(statistic, p_value, louder):
    result = significance(statistic, BACKGROUND, SOURCES, 5)
    assert (result.p_value, result.p_is_upper_limit) == (p_value, louder == 0)
    low, high = stats.beta(louder + 0.5, 10 - louder + 0.5).interval(0.95)
    assert result.p_interval_jeffreys == pytest.approx((low if louder else 0, high if louder < 10 else 1))


def test_no_trials_give_no_p_value():
    assert significance(9, BACKGROUND[:0], SOURCES[:0], 1).p_value is None


def test_clustered_variance_sums_the_pairs_that_share_data():
    rng = np.random.default_rng(0)
    deviations, clusters = rng.normal(size=200), rng.integers(0, 12, (200, 3))
    share = (clusters[:, None] == clusters).any(axis=-1)
    assert clustered_variance(deviations, clusters) == pytest.approx(deviations @ share @ deviations)


def test_one_glitch_in_many_slides_counts_as_about_one():
    trial, slide = (axis.ravel() for axis in np.meshgrid(range(399), range(100)))
    sources = np.column_stack([trial, (trial + slide) % 399])
    result = significance(7, np.where(trial == 17, 8, 0), sources, 21)
    assert result.louder_trials == 100
    assert result.effective_trials == pytest.approx(399, rel=0.05)
    assert result.p_interval_correlated[1] > 3 * result.p_interval_jeffreys[1]


def test_mock_on_sources_share_no_data_with_their_background():
    trial, slide = (axis.ravel() for axis in np.meshgrid(range(21), range(5)))
    sources = np.column_stack([trial, (trial + slide) % 21])
    mocks = list(mock_on_sources(sources, 3))
    assert [sources[row].tolist() for row, _ in mocks] == [[3, 3], [10, 10], [17, 17]]
    for row, others in mocks:
        assert sources[row, 0] not in sources[others]
        assert others.sum() == len(sources) - 9


@pytest.mark.slow
def test_p_values_are_uniform_over_noise_realisations(tmp_path, capsys):
    """Through the planner and the jobs, with each realisation's own PSD."""
    bank = write_bank(tmp_path / "bank.hdf", [6.0, 9.0], [2.0, 2.5])
    words = [
        *("--grb", "100928A", "--bank", bank, "--bank-chunks", 1, "--injections", 0, "--long-slides", 0),
        *("--open-box", *NO_POSTERIOR),
    ]
    words += settings(
        data__span_s=256,
        slides__short=4,
        data__buffer_trials=2,
        search__coherent_threshold=3.7,
        search__single_threshold=2,
    )
    results, unneeded = [], (*PAGES, "sensitivity")
    for seed in range(240):
        folder = run_here(plan(tmp_path / "run", *words, *settings(simulation__seed=seed)), skip=unneeded)
        results.append(read_json(folder, "results/open-box.json"))
        shutil.rmtree(folder)
    capsys.readouterr()
    p_values = [result["p_value"] for result in results]
    uniformity = stats.kstest(p_values, "uniform")
    print(f"{len(p_values)} p-values: mean {np.mean(p_values):.3f}, Kolmogorov-Smirnov p {uniformity.pvalue:.3f}")
    # The windows are filled. A p-value of 1 does not tell: the quietest of all trials gets it too.
    assert np.mean([result["event"] is None for result in results]) < 0.02
    assert uniformity.pvalue > 0.01
