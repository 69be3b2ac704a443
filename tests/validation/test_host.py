"""Do signals from the host beat the event as often as `host.excluded` says?

Each independent signal is added to the raw strain, which is conditioned afresh and searched with the whole bank.
docs/validation.md has the figures for GRBCOH_REALISATIONS=8.
"""

import os
import shutil

import numpy as np
import pytest
from scipy import stats

from grbcoh import api
from grbcoh_jobs.products import Run
from support.independent_signals import (
    MIDDLE_GPS,
    SETTINGS,
    calibration_gain,
    independent_signal,
    noise_files,
    statistic_with,
)
from support.runs import plan, run_here, settings

pytestmark = pytest.mark.slow
REALISATIONS = int(os.environ.get("GRBCOH_REALISATIONS", 1))
# The detectors face this direction as they did GRB 070201's, and so tell an edge-on binary from a face-on one.
INJECTIONS, SIGNALS, AT_DEG = 135, 30, (176.4, 42.3)
# The host's distance and its error in Mpc, and the ranking. At 20 Mpc the SNR is some hundreds.
CASES = {
    "at the limit": (600, 100, "reweighted_snr"),
    "very near": (20, 1, "reweighted_snr"),
    "at the limit, odds": (600, 100, "likelihood"),
    "very near, odds": (20, 1, "likelihood"),
}
ROUTINE_CASES = ["at the limit, odds", "very near"]


def test_a_rehearsal_of_070201_excludes_andromeda_and_no_far_host(tmp_path):
    quick = "--grb", "070201", "--open-box", "--long-slides", 0, "--injections", 36, *settings(data__span_s=900)
    near, far = (
        api.load(run_here(plan(tmp_path / str(mpc), *quick, "--host-distance", mpc))).result() for mpc in (0.77, 300)
    )
    for name in "bns", "nsbh":
        assert [*near["host"]["excluded"][name]] == [str(angle) for angle in range(10, 91, 10)]
        assert near["host"]["excluded"][name]["30"] > 0.9
        assert max(far["host"]["excluded"][name].values()) < 0.1
    assert near["exclusion"] == far["exclusion"]


@pytest.mark.parametrize("name", CASES if "GRBCOH_REALISATIONS" in os.environ else ROUTINE_CASES)
def test_signals_from_the_host_beat_the_event_as_often_as_is_said(name, tmp_path, monkeypatch, capsys):
    (host_mpc, error_mpc, ranking), rng = CASES[name], np.random.default_rng(0)
    said, widths, beats = ({30: [], 90: []} for _ in range(3))
    distances_mpc = stats.truncnorm(-host_mpc / error_mpc, np.inf, host_mpc, error_mpc)
    for seed in range(REALISATIONS):
        words = "--time", MIDDLE_GPS, "--ra", AT_DEG[0], "--dec", AT_DEG[1], "--preset", "paper", "--strain"
        words += (*noise_files(tmp_path, seed),)
        words += "--open-box", "--host-distance", host_mpc, "--host-distance-error", error_mpc, *SETTINGS
        words += (*settings(injections__sets__nsbh__seed=seed, search__ranking=ranking),)
        words += (*settings(search__coherent_threshold=5, search__single_threshold=3) * (seed % 2),)
        run = Run.open(
            folder := run_here(plan(tmp_path / "run", *words, *settings(injections__sets__nsbh__count=INJECTIONS)))
        )
        result = api.load(folder).result()
        for angle in beats:
            said[angle].append(result["host"]["excluded"]["nsbh"][str(angle)])
            widths[angle].append(np.ptp(result["host"]["interval"]["nsbh"][str(angle)]))
            for distance_mpc in distances_mpc.rvs(SIGNALS, random_state=rng):
                signal = independent_signal(run, AT_DEG, distance_mpc, calibration_gain(rng), rng, angle)
                statistic = statistic_with(run, signal, monkeypatch)
                beats[angle].append(statistic > 1.01 * result["exclusion"]["nsbh"]["threshold"])
        shutil.rmtree(folder)
    capsys.readouterr()
    for angle, seen in beats.items():
        pooled = (np.sum(seen) + np.mean(said[angle]) * len(seen) + 1) / (2 * len(seen) + 2)
        error = np.hypot(np.sqrt(pooled * (1 - pooled) / len(seen)), np.mean(widths[angle]) / 3.92 / REALISATIONS**0.5)
        print(
            f"{name}, {angle}°: said {np.mean(said[angle]):.1%}, seen {np.mean(seen):.1%} ± {error:.1%} of {len(seen)}"
        )
        assert np.mean(seen) == pytest.approx(np.mean(said[angle]), abs=3 * error)
