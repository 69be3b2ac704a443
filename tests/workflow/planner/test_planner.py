"""grbcoh-plan: what it chooses, and what it refuses."""

import json
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from grbcoh.triggers.units import parse_dec_deg, parse_ra_deg, parse_time
from grbcoh_jobs.strain.series import TimeSeries
from support import PROGRAMS
from support.runs import assert_refused, grbcoh, plan, read_json, run_here, settings, tiny_run, write_bank, write_gwosc
from support.scenes import GPS

BURST = ["--grb", "100928A"]


def test_paper_plan_for_grb_100928a(tmp_path):
    command = PROGRAMS / "grbcoh-plan"
    printed = subprocess.run([command, *BURST], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    planned = read_json(tmp_path / "GRB100928A", "plan.json")
    assert planned["trials"]["zero_lag"] >= 780
    assert planned["trials"]["short_slides"] >= 8500
    assert planned["trials"]["total"] >= 260_000
    assert planned["trigger"] == {
        "name": "100928A",
        "gps": GPS,
        "ra_deg": 223.037,
        "dec_deg": -28.542,
        "error_deg": pytest.approx(2.3 / 60 / 2.146, rel=1e-3),
    }
    assert (planned["ifos"], planned["simulated"], planned["sky_points"]) == (["H1", "L1", "V1"], True, 1)
    assert np.ptp(planned["span_gps"]) == 5264
    kinds = Counter(node["kind"] for node in planned["nodes"])
    assert kinds["search"] == 31 * 2
    assert "open_box" not in kinds
    for expected in (
        "SIMULATED",
        "--strain",
        "condor_submit_dag GRB100928A/grbcoh.dag",
        f"{planned['trials']['total']:,}",
    ):
        assert expected in printed


def test_dag_is_the_planned_graph(tmp_path):
    folder = plan(tmp_path / "run", *BURST, "--preset", "demo", "--slides-per-job", 2, "--open-box")
    nodes, lines = (
        read_json(folder, "plan.json")["nodes"],
        [line.split() for line in (folder / "grbcoh.dag").read_text().splitlines()],
    )
    jobs = {words[1]: Path(words[2]) for words in lines if words[:1] == ["JOB"]}
    edges = {words[-1]: words[1:-2] for words in lines if words[:1] == ["PARENT"]}
    assert {node["name"]: node["parents"] for node in nodes} == {name: edges.get(name, []) for name in jobs}
    assert Counter(node["kind"] for node in nodes)["search"] == 2 * 2
    for submit_file in set(jobs.values()):
        assert f"initialdir = {folder}\n" in submit_file.read_text()
        assert "getenv" not in submit_file.read_text()
        assert "planning" not in submit_file.read_text()


def test_later_settings_win(tmp_path):
    config = tmp_path / "mine.toml"
    config.write_text(
        "[search]\nf_low_hz = 30\nchisq_bins = 8\nnull_cut = 6\n[injections.sets.mine]\nseed = 4\n", encoding="utf-16"
    )
    words = "--preset", "demo", "--config", config, "--f-low", 35, "--injections", 7, *settings(search__null_cut=7)
    chosen = read_json(plan(tmp_path / "run", *BURST, *words), "analysis.json")["settings"]
    assert [chosen["search"][key] for key in ("f_low_hz", "chisq_bins", "null_cut")] == [35, 8, 7]
    assert {name: each["count"] for name, each in chosen["injections"]["sets"].items()} == {"bns": 7, "mine": 7}


@pytest.mark.parametrize(
    ("text", "gps"),
    [
        ("969675607.757", GPS),
        ("2010-09-28 02:19:52.757Z", GPS),
        ("2010-09-28T04:19:52.757+02:00", GPS),
        ("2017-08-17T12:41:06.475", 1187008884.475),
        ("2016-12-31T23:59:60.5", 1167264017.5),
        ("2017-01-01T00:00:00", 1167264018),
        ("55467.5", 969710415),
        ("MJD 57754", 1167264018),
        ("28/09/2010 2:19:52,757 AM", GPS),
        ("Sep 28, 2010 02:19:52.757 UTC", GPS),
        ("2010/09/27 21:19:52.757-0500", GPS),
    ],
)
def test_times(text, gps):
    assert parse_time(text) == pytest.approx(gps, abs=1e-6, rel=0)


def test_angles(tmp_path):
    assert [
        parse_ra_deg(text)
        for text in ("223.037", "14:52:08.88", "14h52m08.88s", "223.037deg", "14 52 08.88", "3.892730 rad")
    ] == pytest.approx([223.037] * 6, abs=1e-3)
    assert [parse_dec_deg(text) for text in ("-00:30:00", "\N{MINUS SIGN}0.5")] == [-0.5, -0.5]
    folder = plan(tmp_path / "run", "--time", GPS, "--ra", "14:52:08.88", "--dec", "-28:32:31.2", "--preset", "demo")
    assert read_json(folder, "plan.json")["trigger"]["dec_deg"] == pytest.approx(-28.542)


def strain_file(tmp_path, ifo, start_s=-200, end_s=200, rate_hz=2048, quality=None):
    samples = np.random.default_rng(list(ifo.encode())).normal(size=(end_s - start_s) * rate_hz)
    return write_gwosc(
        tmp_path / f"{ifo} {start_s}.hdf5", ifo, TimeSeries(samples, int(GPS) + start_s, rate_hz), quality
    )


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ([], 2, "no burst"),
        (["--grb", "100928B"], 2, "100928A"),
        (["--grb", "a\nqueue", "--time", GPS, "--ra", 1, "--dec", 1], 2, "not plain"),
        (["--time", GPS], 2, "comes with no position"),
        (["--time", GPS, "--ra", 10], 2, "both --ra and --dec"),
        (["--time", "2010-09-28T02:19:60", "--ra", 1, "--dec", 1], 2, "cannot read the time"),
        (["--time", "5546.1", "--ra", 1, "--dec", 1], 2, "not between"),
        (["--time", GPS, "--ra", "nan", "--dec", 1], 2, "cannot read the right ascension"),
        (["--time", GPS, "--ra", "223:02:13", "--dec", 1], 2, "right ascension"),
        (["--time", "01/02/2010 02:19:00", "--ra", 1, "--dec", 1], 2, "day or its month first"),
        (["--time", GPS, "--ra", 1, "--dec", -91], 2, "declination"),
        ([*BURST, "--ifos", "H1", "X9"], 2, "X9"),
        ([*BURST, "--ifos", "H1", "H1"], 2, "twice"),
        ([*BURST, "--bank-chunks", 20_000], 2, "limit of 500,000"),
        ([*BURST, "--sky-error", 90, "--set", "sky.timing_tolerance_s=0.0001"], 2, "sky points"),
        ([*BURST, "--set", "data.span_s=100000"], 2, "86400"),
        ([*BURST, "--set", "serach.f_low_hz=30"], 2, "did you mean search"),
        ([*BURST, "--set", "slides.long_if_p_below=0.01"], 2, "--open-box"),
        ([*BURST, "--long-slides", -1], 2, "slides.long"),
        ([*BURST, "--long-slides", "many"], 2, "--long-slides"),
        ([*BURST, "--slides-per-job", 0], 2, "slides.per_job"),
        ([*BURST, "--injections", -3], 2, "count"),
        ([*BURST, "--sky-error", -1], 2, "negative"),
        ([*BURST, "--f-low", 190], 2, "lower --f-low"),
        ([*BURST, "--set", "search.f_low=30"], 2, "did you mean search.f_low_hz"),
        ([*BURST, "--set", "f_low_hz"], 2, "SECTION.KEY=VALUE"),
        ([*BURST, "--set", "bank.mass1_min=30"], 2, "exceeds"),
        ([*BURST, "--set", "bank.approximant=Nope"], 2, "no frequency-domain"),
        ([*BURST, "--set", "injections.sets.bns.approximant=Nope"], 2, "no time-domain"),
        ([*BURST, *settings(simulation__signal_snr=9, simulation__signal_lead_s=7)], 2, "outside the on-source"),
        ([*BURST, "--config", "absent.toml"], 2, "absent.toml"),
        ([*BURST, "--config", __file__], 2, "not TOML"),
        ([*BURST, "--bank", "absent.hdf"], 2, "does not exist"),
        ([*BURST, "--bank", __file__], 2, "cannot read the bank"),
        ([*BURST, "--strain", "absent.hdf5"], 2, "does not exist"),
        ([*BURST, "--strain", __file__], 2, "cannot read strain"),
        ([*BURST, "--skymap", __file__], 2, "line"),
        ([*BURST, "--site", "nowhere"], 2, "no site"),
        ([*BURST, "--set", "data.span_s=200"], 3, "--allow-short-data"),
        ([*BURST, "--ifos", "H1", "L1", "--set", f"data.vetoes.L1=[[{GPS - 1}, {GPS}]]"], 3, "vetoed in L1"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(tmp_path, capsys, words, status, cause):
    assert_refused(capsys, tmp_path / "run", words, status, cause)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"mass1": [], "mass2": []}, "no templates"),
        ({"mass1": [1.4, np.nan], "mass2": [1.4, 1.4]}, "template 1"),
        ({"mass1": [2.8e30], "mass2": [2.8e30]}, "solar masses"),
        ({"mass1": [1.4], "mass2": [1.4, 1.3]}, "differ in length"),
        ({"mass1": [9], "mass2": [1.4], "spin1z": [1.2]}, "spin"),
        ({"mass1": [9], "mass2": [1.4], "spin1x": [0.5]}, "precesses"),
        ({"mass1": [9], "mass2": [1.4], "approximant": [b"SpinTaylorT1"]}, "SpinTaylorT1"),
        ({"mass1": [90], "mass2": [40], "approximant": [b"SPAtmplt"]}, "ends at 34 Hz"),
    ],
)
def test_bad_banks(tmp_path, capsys, columns, cause):
    assert_refused(capsys, tmp_path / "run", [*BURST, "--bank", write_bank(tmp_path / "bank.hdf", **columns)], 2, cause)


@pytest.mark.parametrize("name", ["a b", "$(X)", 'a"b', "a\nqueue 9"])
def test_folders_that_htcondor_would_misread_are_refused(tmp_path, capsys, name):
    assert_refused(capsys, tmp_path / name, BURST, 2, "--out")


def test_detectors_and_span_come_from_the_files(tmp_path, capsys):
    flags = np.full(400, 3)
    flags[20:30] = 1
    files = [
        strain_file(tmp_path, "H1", 0, 150),
        strain_file(tmp_path, "L1", quality=flags),
        strain_file(tmp_path, "H1", -190, 0),
    ]
    planned = read_json(
        plan(tmp_path / "run", *BURST, "--strain", *files, strain_file(tmp_path, "V1", 50, 90)), "plan.json"
    )
    assert (planned["ifos"], planned["simulated"]) == (["H1", "L1"], False)
    assert planned["span_gps"] == [int(GPS) - 170, int(GPS) + 150]
    printed = capsys.readouterr().out
    assert "V1 has no science data" in printed
    assert "SIMULATED" not in printed


def test_files_that_do_not_serve(tmp_path, capsys):
    hanford, folder = strain_file(tmp_path, "H1"), tmp_path / "run"
    words = [*BURST, "--strain", hanford]
    assert_refused(capsys, folder, [*words, *settings(data__single_detector="false")], 3, "--ifos H1")
    assert_refused(
        capsys, folder, [*BURST, "--strain", strain_file(tmp_path, "L1", 20, 40)], 3, "L1 has no science data"
    )
    assert_refused(capsys, folder, [*words, strain_file(tmp_path, "L1", -20, 20)], 3, "--allow-short-data")
    assert_refused(capsys, folder, [*words, strain_file(tmp_path, "L1", rate_hz=1024)], 2, "1024 Hz")
    assert_refused(
        capsys, folder, [*words, strain_file(tmp_path, "L1"), "--ifos", "H1", "V1"], 3, "V1 has no science data"
    )
    assert_refused(capsys, folder, [*words, strain_file(tmp_path, "L1"), "--data", "simulated"], 2, "give one")
    hanford.write_bytes(hanford.read_bytes()[:100_000])
    assert_refused(capsys, folder, words, 2, "cannot read strain")


def test_settings_follow_the_observing_run_unless_chosen(tmp_path):
    def chosen(*words):
        stored = read_json(plan(tmp_path / "run", *words), "analysis.json")["settings"]
        return stored["search"]["f_low_hz"], stored["bank"]["bh_spin_max"]

    assert chosen(*BURST) == chosen("--grb", "170817A", "--preset", "paper") == (40, 0)
    assert chosen("--grb", "170817A") == chosen(*BURST, "--preset", "advanced") == (30, 0.998)
    assert chosen("--grb", "170817A", "--f-low", 25) == (25, 0.998)


def test_only_the_local_site_simulates_unasked(tmp_path, capsys):
    site = tmp_path / "site.toml"
    site.write_text('submit_lines = ["accounting_group = grb"]')
    assert_refused(capsys, tmp_path / "run", [*BURST, "--site", site], 2, "--data simulated")
    folder = plan(tmp_path / "run", *BURST, "--site", site, "--data", "simulated")
    assert "accounting_group = grb\n" in (folder / "submit/search.submit").read_text()


def test_a_plan_is_replaced_but_results_never_are(tmp_path, capsys):
    folder = plan(tmp_path / "run", *BURST)
    (folder / "notes.txt").write_text("mine")
    plan(folder, *tiny_run(tmp_path))
    assert read_json(folder, "analysis.json")["settings"]["slides"]["long"] == 2
    assert (folder / "notes.txt").read_text() == "mine"
    run_here(folder, only=("split",))
    assert_refused(capsys, folder, BURST, 2, "already has results")


def test_a_strangers_folder_is_left_alone(tmp_path, capsys):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/plan.json").write_text("{}")
    assert_refused(capsys, tmp_path / "theirs", BURST, 2, "not a run folder")


def test_a_failure_while_writing_leaves_nothing(tmp_path, capsys, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("grbcoh.backends.condor.write_dag", fail)
    assert_refused(capsys, tmp_path / "run", BURST, 1, "No space left")


def test_a_newer_format_is_refused(tmp_path, capsys):
    folder = plan(tmp_path / "run", *BURST)
    (folder / "analysis.json").write_text(json.dumps(read_json(folder, "analysis.json") | {"format_version": 99}))
    assert grbcoh("run", folder) == 2
    assert "upgrade" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--site", "--strain", "--bank", "--catalog"])
def test_an_overlong_file_name_is_bad_input(tmp_path, capsys, flag):
    assert_refused(capsys, tmp_path / "run", ["--grb", "100928A", flag, "a" * 400], 2, "a" * 400)
