"""The report: its checks, what it hides, the odd runs that it must cope with, and how a browser takes it."""

import base64
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest

from grbcoh.runs.run_folder import RunFolder, record_opening
from grbcoh_jobs.injections.recovery import recovery_dtype
from grbcoh_jobs.report import checks
from grbcoh_jobs.search.follow_up import MAP_TIMES_S, SNR_TIMES_S
from grbcoh_jobs.search.triggers import trigger_dtype
from grbcoh_jobs.settings import BankSettings
from grbcoh_jobs.store import paths
from support import ROOT
from support.browsing import crawl
from support.glitchy_scenes import make_louder, noise_burst
from support.runs import (
    NO_POSTERIOR,
    plan,
    read_arrays,
    read_json,
    run_here,
    run_without_pictures,
    settings,
    tiny_run,
    write_bank,
    write_gwosc,
)
from support.scenes import GPS, Scene

SIGNAL = settings(simulation__signal_mass1=4, simulation__signal_mass2=2.5)


def slid_background(rng):
    slides = np.repeat(np.arange(200), 500)
    return {
        "long_slide": slides // 10,
        "short_slide": slides % 10,
        "ranking_statistic": 5 + rng.exponential(0.2, len(slides)),
    }


def test_each_check_passes_and_warns():
    rng = np.random.default_rng(0)
    assert np.mean([checks.zero_lag_against_slides(slid_background(rng)).passed for _ in range(100)]) > 0.95
    for rows, louder in (slice(500), 0.2), (slice(1), 9):
        background = slid_background(rng)
        background["ranking_statistic"][rows] += louder
        assert not checks.zero_lag_against_slides(background).passed
    recovered = np.zeros(50, recovery_dtype(2))
    recovered["optimal_snr"], recovered["trigger"]["statistic"] = 20, 20
    assert checks.loud_injections(recovered).passed
    recovered["trigger"]["cut"][0] = 2
    assert not checks.loud_injections(recovered).passed
    coverage = [checks.bank_coverage(np.repeat([0.9, 0.99], [bad, 200]), BankSettings()) for bad in (2, 9)]
    assert [check.passed for check in coverage] == [True, False]
    assert [checks.enough_trials(count).passed for count in (5000, 50, 0)] == [True, False, False]


@pytest.mark.parametrize(
    ("filled", "says"), [(3, "only 3 trials hold"), (9, "The 9 trials that hold"), (40, "The 25 loudest")]
)
def test_a_check_counts_only_the_trials_that_hold_a_trigger(tmp_path, filled, says):
    analysis = RunFolder.open(plan(tmp_path / "run", *tiny_run(tmp_path), "--ifos", "H1", "L1")).analysis
    triggers, sources = np.zeros(50, trigger_dtype(2)), np.arange(50)[:, None].repeat(2, axis=1)
    triggers["statistic"][:filled], triggers["arrival_gps"] = 7, GPS + 60 * sources
    check = checks.no_stretch_dominates(analysis, {"triggers": triggers, "sources": sources})
    assert says in check.finding
    assert check.passed == check.was_made == (filled > 3)


def shown(folder, page):
    """A page's text, and the numbers behind its plots."""
    html = (folder / paths.page(page)).read_text()
    tables = (base64.b64decode(each).decode() for each in re.findall(r'data:text/csv;base64,([^"]*)', html))
    numbers = [
        float(cell) for table in tables for cell in re.split("[,\n]", table) if re.fullmatch(r"-?[\d.]+(e.\d+)?", cell)
    ]
    return re.sub(r'data:[^"]*|run \w{16}', "", html), np.array(numbers)


@pytest.mark.slow
def test_a_loud_on_source_signal_leaves_no_trace_in_the_closed_report(tmp_path):
    """The pages are those of the same noise without the signal, to rounding."""
    words = [
        *tiny_run(tmp_path),
        "--ifos",
        "H1",
        "L1",
        *SIGNAL,
        *NO_POSTERIOR,
        *settings(injections__sets__nsbh__count=6, conditioning__drift_window_s=32),
    ]
    quiet, loud = (
        run_without_pictures(plan(tmp_path / f"run{snr}", *words, *settings(simulation__signal_snr=snr)))
        for snr in (0, 200)
    )
    assert not (loud / paths.page("open-box")).exists()
    for page in {*paths.CLOSED_PAGES, "preliminary"} - {"provenance"}:
        (text, numbers), (quiet_text, quiet_numbers) = shown(loud, page), shown(quiet, page)
        assert text == quiet_text
        assert np.allclose(numbers, quiet_numbers, rtol=1e-3, atol=0.11 if page == "follow-ups" else 1e-3)
    reasons = re.findall('<td class="text">([^<]+)', shown(loud, "injections")[0])
    assert {(each.startswith("faint"), "outside the bank" in each) for each in reasons} == {
        (True, False),
        (False, True),
    }
    assert str(int(GPS)) not in shown(loud, "provenance")[0]

    record, trigger = (
        read_arrays(loud, "work/follow-ups/trials.h5")["records"][0],
        read_json(loud, "results/background.json")["loudest"][0],
    )
    assert record["snr"][:, SNR_TIMES_S == 0].ravel() == pytest.approx([*trigger["snr"].values()], rel=0.01)
    run_here(record_opening(RunFolder.open(loud)).path, skip=("report",))
    record = read_arrays(loud, "work/follow-ups/event.h5")["records"][0]
    assert record["snr"].max() > 80
    assert -0.1 < MAP_TIMES_S[record["energy"][0, 30].argmax()] < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["--ifos", "H1", "--injections", 2], "SINGLE-DETECTOR"),
        (["--allow-short-data", *settings(data__span_s=40)], "There are none, so no p-value"),
        (
            ["--ifos", "H1", "L1", *settings(simulation__glitches_per_hour=600, simulation__glitch_snr_min=300)],
            'warn</span></td>\n    <td><a href="data.html#segments-and-noise">Little',
        ),
    ],
    ids=["one detector", "no trials", "gated"],
)
def test_reports_of_odd_runs(tmp_path, words, says):
    folder = run_here(plan(tmp_path / "run", *tiny_run(tmp_path), "--open-box", *words), skip=())
    assert says in (folder / paths.REPORT).read_text()
    assert all((folder / paths.page(page)).read_text().endswith("</html>") for page in paths.pages(box_open=True))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["advanced", "paper"])
def test_the_pages_count_gates_glitches_and_loud_noise_apart(tmp_path, preset):
    scene = Scene(("H1",), 400, "O3", 0, 30)
    make_louder(scene, 6, -130, -110)
    make_louder(scene, 6, -4, 4)
    scene.raw[0].add(noise_burst(scene, GPS - 90, 1.5, (60, 90), 8))
    (tmp_path / "H1-gates.txt").write_text(f"{GPS - 70} 1.5 0\n{GPS - 20} 1 0\n")
    words = "--time", GPS, "--ra", 10, "--dec", 10, "--preset", preset, "--gates", tmp_path / "H1-gates.txt"
    words += "--strain", write_gwosc(tmp_path / "H1.hdf5", "H1", scene.raw[0]), "--injections", 0, "--open-box"
    words += "--bank", write_bank(tmp_path / "bank.hdf", [9.0], [2.5]), "--allow-short-data"
    words += (*settings(bank__verify_signals=0, bank__verify_precessing=0),)
    folder = run_here(plan(tmp_path / "run", *words), skip=())
    index, opened, background = (shown(folder, page)[0] for page in ("index", "open-box", "background"))
    assert "has 1 gate: 3 s," in index
    assert f"<dd>2.00 s from GPS {GPS - 21:.2f}</dd>" in opened
    assert float(re.search(r"not typical. H1 is ([\d.]+) times as loud", opened)[1]) == pytest.approx(6, rel=0.15)
    if preset == "advanced":
        holes = read_arrays(folder, paths.noise_fit("H1"))["holes"]
        at_glitch = np.sum(np.abs(holes[:, 0] - (GPS - 90)) < 2)
        assert 1 <= at_glitch == int(re.search(r"down-weighted off-source</dt><dd>(\d+) in H1", background)[1])
        assert int(re.search(r"Loud noise in H1</dt><dd>(\d+) s", background)[1]) == pytest.approx(20, abs=2)


@pytest.mark.slow
def test_the_demo_from_a_wheel_in_a_browser_closed_and_open(browser, tmp_path):
    """The wheel is built from the source distribution, and run from outside the checkout."""
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT],
        env=os.environ | {"CFLAGS": f"{sysconfig.get_config_var('CFLAGS')} -g0"},  # debugging symbols are slow to make
        check=True,
        capture_output=True,
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")

    def installed(*words):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.run(
            [sys.executable, *words], cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    assert installed("-c", "import grbcoh_jobs.templates as t; print(t.__file__)").startswith(str(tmp_path))
    demo = "--grb", "100928A", "--preset", "demo", "--injections", "20", *settings(injections__per_job=10)
    installed("-m", "grbcoh", "plan", *demo, *settings(simulation__signal_snr=12), "--out", "demo")
    installed("-m", "grbcoh", "run", "demo")
    assert {path.stem for path in crawl(browser, tmp_path / "demo" / paths.REPORT)} == set(paths.CLOSED_PAGES)
    installed("-m", "grbcoh", "open-box", "demo")
    linked = crawl(browser, tmp_path / "demo" / paths.REPORT)
    assert {path.stem for path in linked if path.suffix == ".html"} == set(paths.pages(box_open=True))

    browser.get((tmp_path / "demo" / paths.page("background")).as_uri())
    orders = []
    for _ in range(3):
        orders.append(
            browser.execute_script(
                "return [...document.querySelectorAll('tbody td:nth-child(3)')].map(cell => +cell.textContent)"
            )
        )
        browser.find_elements("css selector", "th button")[2].click()
    assert orders[0] != orders[1] == sorted(orders[0]) == orders[2][::-1]
