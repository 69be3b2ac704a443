"""Planning a run again, comparing two, and the other events of an on-source."""

import numpy as np
import pytest

from grbcoh import api
from grbcoh_jobs.report.settings_file import settings_toml
from grbcoh_jobs.search.follow_up import constant_q_energy, map_frequencies_hz
from grbcoh_jobs.search.whole_window import QUALITY_FACTORS, least_visible_snr
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis
from support.runs import (
    NO_POSTERIOR,
    assert_refused,
    assert_same_results,
    grbcoh,
    plan,
    read_arrays,
    run_here,
    settings,
    tiny_run,
    write_bank,
    write_gwosc,
)
from support.scenes import DEC_DEG, GPS, RA_DEG, Scene

SAID = {"run_id", "notes", "warnings"}


def assert_planned_alike(first, second):
    assert Analysis.load(first).model_dump(exclude=SAID) == Analysis.load(second).model_dump(exclude=SAID)
    for name in paths.SKY, *[paths.USER_BANK] * (first / paths.USER_BANK).exists():
        ours, theirs = read_arrays(first, name), read_arrays(second, name)
        assert all(np.array_equal(ours[key], theirs[key]) for key in ours)


@pytest.mark.parametrize(
    "words",
    [
        ["--grb", "070201", "--host-distance", 0.77],
        ["--grb", "190525A"],
        ["--grb", "100928A", "--allow-short-data", *settings(data__span_s=100)],
        ["--grb", "190525A", "--preset", "demo", "--sky-error", 1],
        ["--grb", "100928A", "--preset", "showcase", *settings(data__channels__H1="H1:Ä \\b")],
    ],
    ids=["box and host", "staged, GBM", "short data", "dropped set", "odd text"],
)
def test_a_folder_and_its_settings_each_give_the_same_plan(tmp_path, words):
    first = plan(tmp_path / "first", *words)
    assert_planned_alike(first, plan(tmp_path / "like", "--like", first))
    (tmp_path / "settings.toml").write_text(settings_toml(Analysis.load(first)))
    burst = words[: 4 if "--host-distance" in words else 2 + ("--allow-short-data" in words)]
    assert_planned_alike(first, plan(tmp_path / "config", *burst, "--config", tmp_path / "settings.toml"))


@pytest.fixture
def from_files(tmp_path):
    scene = Scene(("H1", "L1"), 400, "O3", 0, 30)
    strain = [write_gwosc(tmp_path / f"{ifo}.hdf5", ifo, raw) for ifo, raw in zip(("H1", "L1"), scene.raw, strict=True)]
    lists = {
        "segments": f"{GPS - 300} {GPS + 400}",
        "vetoes": f"{GPS - 90} {GPS - 80}\n{GPS - 3} {GPS - 2}",
        "gates": f"{GPS - 70} 1 0",
    }
    words = ["--time", GPS, "--ra", 10, "--dec", 10, "--sky-error", 2, "--preset", "demo", "--strain", *strain]
    for kind, text in lists.items():
        (tmp_path / f"{kind}.txt").write_text(text + "\n")
        words += [f"--{kind}", f"H1:{tmp_path / kind}.txt"]
    folder = plan(tmp_path / "first", *words, "--bank", write_bank(tmp_path / "bank.hdf", [9.0], [2.5]))
    for name in "segments.txt", "vetoes.txt", "gates.txt", "bank.hdf":
        (tmp_path / name).unlink()
    return folder


def test_the_folder_holds_the_segments_and_the_bank(from_files, tmp_path):
    assert_planned_alike(from_files, again := plan(tmp_path / "again", "--like", from_files))
    assert any("H1 is vetoed" in each for each in Analysis.load(again).warnings)


def test_strain_that_has_moved_is_asked_for_and_keeps_its_segments(from_files, tmp_path, capsys):
    (tmp_path / "H1.hdf5").rename(tmp_path / "moved.hdf5")
    assert_refused(capsys, tmp_path / "again", ["--like", from_files], 2, "give the strain with --strain")
    again = plan(tmp_path / "again", "--like", from_files, "--strain", tmp_path / "moved.hdf5", tmp_path / "L1.hdf5")
    assert Analysis.load(again).timeline == Analysis.load(from_files).timeline


def test_flags_change_what_they_name(from_files, tmp_path, capsys):
    words = "--like", from_files, "--f-low", 45, "--host-distance", 40, *settings(sky__timing_tolerance_s=0.0002)
    first, again = Analysis.load(from_files), Analysis.load(folder := plan(tmp_path / "again", *words))
    assert (again.trigger.host_distance_mpc, again.timeline.vetoes) == (40, first.timeline.vetoes)
    assert again.sky_points > first.sky_points
    assert read_arrays(folder, paths.USER_BANK)["templates"]["f_lower_hz"].tolist() == [45]
    bank = "--bank", write_bank(tmp_path / "bank.hdf", [9.0], [2.5])
    other = Analysis.load(plan(tmp_path / "other", "--like", from_files, "--preset", "advanced", *bank))
    assert other.settings.search.ranks_by_odds
    capsys.readouterr()
    assert_refused(capsys, tmp_path / "bad", ["--like", from_files, "--grb", "100928A"], 2, "both describe the burst")
    assert_refused(capsys, tmp_path / "bad", ["--like", from_files, "--ifos", "V1"], 2, "no strain of V1")
    assert_refused(capsys, tmp_path / "bad", ["--like", from_files, "--f-low", 30], 2, "again with --bank")
    assert_refused(capsys, tmp_path / "bad", ["--like", tmp_path], 2, "is not a run folder")
    assert_refused(capsys, from_files, ["--like", from_files], 2, "choose another folder")


def test_a_settings_file_extends_only_a_preset(tmp_path, capsys):
    (tmp_path / "mine.toml").write_text('extends = "../mine"\n')
    assert_refused(capsys, tmp_path / "run", ["--grb", "100928A", "--config", tmp_path / "mine.toml"], 2, "name one of")


@pytest.mark.slow
def test_a_run_planned_again_gives_its_results_and_comparing_opens_no_box(tmp_path, capsys):
    signal = settings(simulation__signal_snr=12, simulation__signal_mass1=4, simulation__signal_mass2=2.5)
    first = run_here(
        plan(tmp_path / "first", *tiny_run(tmp_path), "--ifos", "H1", "L1", *signal, *NO_POSTERIOR), skip=()
    )
    assert_same_results(run_here(plan(tmp_path / "same", "--like", first)), first)
    other = plan(tmp_path / "other", "--like", first, "--open-box", *settings(search__chisq_bins=8))
    event = api.load(run_here(other, skip=())).result()["event"]
    capsys.readouterr()
    assert grbcoh("compare", first, other) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [line for line in lines if line[0].startswith(("search.", "data.", "bank."))] == [
        ["search.chisq_bins", "16", "8"]
    ]
    assert ["verdict", "-", "significant"] in lines
    assert ["its", "statistic", "-", f"{event['statistic']:.4g}"] in lines
    assert ["Burst", "and", "data:", "the", "same"] in lines


@pytest.mark.slow
@pytest.mark.parametrize(("ranking", "second_snr"), [("likelihood", 11), ("reweighted_snr", 11), ("likelihood", 0)])
def test_a_second_signal_is_listed_and_a_loud_ones_ringing_is_not(tmp_path, ranking, second_snr):
    scene = Scene(("H1", "L1"), 400, "O3")
    scene.inject(60, GPS - 0.7, masses=(1.4, 1.4))
    scene.inject(second_snr, GPS - 3.7, masses=(1.6, 1.5))
    strain = [write_gwosc(tmp_path / f"{ifo}.hdf5", ifo, raw) for ifo, raw in zip(scene.ifos, scene.raw, strict=True)]
    masses = np.append(np.linspace(1.3, 1.8, 251), 1.6), np.append(np.full(251, 1.4), 1.5)
    words = "--time", GPS, "--ra", RA_DEG, "--dec", DEC_DEG, "--preset", "paper", "--strain", *strain, "--open-box"
    words += "--bank", write_bank(tmp_path / "bank.hdf", *masses), "--injections", 0, "--long-slides", 0, *NO_POSTERIOR
    words += (*settings(search__ranking=ranking, bank__verify_signals=0),)
    result = api.load(folder := run_here(plan(tmp_path / "run", *words), skip=("report",))).result()

    assert result["event"]["gps"] == pytest.approx(GPS - 0.7, abs=0.05, rel=0)
    notable = [each for each in result["other_events"] if each["statistic"] > 7]
    assert [each["gps"] for each in notable] == pytest.approx([GPS - 3.7] * bool(second_snr), abs=0.05, rel=0)
    assert ("another event, 3.7" in " ".join(result["warnings"])) == bool(second_snr)
    window = read_arrays(folder, paths.follow_ups("event"))
    assert len(window["records"]) == 1 + len(result["other_events"])
    assert window["window_snr"].max(axis=1) == pytest.approx([*result["event"]["snr"].values()], rel=0.01)
    assert window["window_snr_gps"][window["window_snr"][0].argmax()] == pytest.approx(GPS - 0.7, abs=0.02, rel=0)
    brightest_gps = window["window_energy_gps"][window["window_energy"][0].max(axis=1).argmax(axis=1)]
    assert np.all((brightest_gps > GPS - 3) & (brightest_gps < GPS - 0.65))


def test_a_bns_outshines_the_noise_from_the_snr_that_the_page_names():
    quiet, scene = Scene(("H1",), 64, "O3"), Scene(("H1",), 64, "O3", seed=None)
    scene.inject(least_visible_snr(scene.whiteners[0], scene.settings()))
    times_gps, frequencies_hz = GPS + np.linspace(-7, 1, 256), map_frequencies_hz(scene.settings())
    noise, signal = (
        max(constant_q_energy(each.whitened()[0], times_gps, frequencies_hz, q).max() for q in QUALITY_FACTORS)
        for each in (quiet, scene)
    )
    assert signal == pytest.approx(noise, rel=0.3)
