"""The user's cache of banks: what an entry depends on, and that a run is the same with and without one."""

import shutil

import numpy as np
import pytest

from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.store import cache, paths
from support.runs import LOW_THRESHOLD, STAGED_GPS, plan, read_arrays, read_json, run_here, settings

PLACED = [
    *("--preset", "advanced", "--ifos", "H1", "L1", "--injections", 0, "--bank-chunks", 2, "--open-box"),
    *settings(bank__mass1_min=9, bank__mass1_max=10, bank__mass2_min=2.4, bank__mass2_max=2.6, bank__bh_spin_max=0.1),
    *settings(bank__verify_signals=30, bank__verify_precessing=0, source__enabled="false"),
    *LOW_THRESHOLD,
]
PREPARING = ("bank", "split", "verify", "prior", "keep", "reuse", "condition")


def planned(folder, *words, gps=STAGED_GPS, ra=0):
    return RunFolder.open(plan(folder, *PLACED, "--time", gps, "--ra", ra, "--dec", 0, *words))


def kinds(run):
    return {node.kind for node in run.graph.nodes}


def bank_of(run):
    return [read_arrays(run.path, name) for name in run.analysis.prepared_files]


def assert_same_bank(run, other):
    for ours, theirs in zip(bank_of(run), bank_of(other), strict=True):
        np.testing.assert_equal(ours, theirs)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    run = planned(tmp_path_factory.mktemp("first") / "run")
    run_here(run.path, skip=("report", "follow_up"))
    assert read_json(run.path, paths.KEPT)["why_not"] is None
    return run


@pytest.fixture
def own_copy(first, tmp_path, monkeypatch):
    """Of the cache, to spoil."""
    shutil.copytree(first.analysis.cache_entry.folder, tmp_path / "cache/grbcoh")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache/grbcoh/banks" / first.analysis.cache_entry.key


def test_a_run_is_the_same_from_the_cache(first, tmp_path):
    again = planned(tmp_path / "run")
    assert {"bank", "prior", "keep"} <= kinds(first) - kinds(again)
    run_here(again.path, skip=("report", "follow_up"))
    assert len(read_arrays(again.path, paths.PLACED_BANK)["templates"]) > 5
    for name in paths.BACKGROUND_TRIALS, paths.BANK_CHECK:
        np.testing.assert_equal(read_arrays(again.path, name), read_arrays(first.path, name))


def test_another_burst_of_the_run_checks_the_same_bank_in_its_own_noise(first, tmp_path):
    other = planned(tmp_path / "run", "--ifos", "L1", "V1", gps=STAGED_GPS + 1e6, ra=100)
    assert "reuse" in kinds(other)
    run_here(other.path, only=PREPARING)
    assert_same_bank(other, first)
    ours, theirs = (read_arrays(run.path, paths.BANK_CHECK)["fitting_factor"] for run in (other, first))
    assert not np.array_equal(ours, theirs)
    assert np.median(ours) > 0.97


@pytest.mark.parametrize(
    "words",
    [
        settings(bank__min_match=0.98),
        ["--f-low", 25],
        ["--bank-chunks", 3],
        settings(simulation__observing_run="O2"),
        settings(search__ranking="reweighted_snr"),
    ],
)
def test_what_changes_the_bank_has_an_entry_of_its_own(first, tmp_path, words):
    other = planned(tmp_path / "run", *words)
    assert other.analysis.cache_entry.key != first.analysis.cache_entry.key
    assert "reuse" not in kinds(other)


def test_another_version_has_an_entry_of_its_own(first, tmp_path, monkeypatch):
    monkeypatch.setattr("grbcoh.planner.caching.full_version", lambda: "9.9")
    assert "reuse" not in kinds(planned(tmp_path / "run"))


def spoil(path, how):
    content = bytearray(path.read_bytes())
    content[-200] ^= 1
    path.unlink()
    if how != "missing":
        path.write_bytes(content if how == "a wrong bit" else content[:1000])


@pytest.mark.parametrize("how", ["missing", "cut short", "a wrong bit"])
@pytest.mark.parametrize("is_planned", [False, True])
def test_a_damaged_entry_is_made_again(first, own_copy, tmp_path, how, is_planned):
    run = planned(tmp_path / "run") if is_planned else None
    spoil(own_copy / paths.PLACED_BANK, how)
    run = run or planned(tmp_path / "run")
    assert ("reuse" in kinds(run)) == is_planned
    assert not cache.is_whole(run.analysis)
    run_here(run.path, only=PREPARING)
    assert_same_bank(run, first)
    assert cache.is_whole(run.analysis)


def test_a_run_outlasts_the_cache_and_needs_none_that_it_can_write(first, own_copy, tmp_path):
    run_here((run := planned(tmp_path / "run")).path, only=("reuse",))
    shutil.rmtree(tmp_path / "cache")
    assert_same_bank(run, first)
    (tmp_path / "cache").write_text("a file is in the way")
    run_here((run := planned(tmp_path / "uncached")).path, only=PREPARING)
    assert "Not a directory" in read_json(run.path, paths.KEPT)["why_not"]
    assert_same_bank(run, first)
