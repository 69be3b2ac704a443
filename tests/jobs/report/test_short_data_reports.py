"""GWOSC's 32 s files hold no trial, and other short data few. Every output must still come, and say so."""

import csv

import pytest
from astropy.table import Table

from grbcoh import api
from grbcoh.campaigns.folder import Campaign, Member
from grbcoh.campaigns.operations import summarise
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.store import paths
from support.runs import plan, read_json, run_here, settings, write_bank

EVENTS = {
    "GW170817-gwosc": (["--grb", "170817A"], [1.4433], [1.3121]),
    "GW190425": (["--time", 1240215504, "--ra", 240, "--dec", 20], [1.708], [1.708]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EVENTS)
def test_every_output_comes_without_trials(samples, tmp_path, name):
    burst, *masses = EVENTS[name]
    words = "--strain", samples / "strain" / name, "--bank", write_bank(tmp_path / "bank.hdf", *masses)
    words += "--allow-short-data", "--open-box", *settings(bank__verify_signals=0, bank__verify_precessing=0)
    folder = run_here(plan(tmp_path / "run", *burst, *words), skip=())
    assert all((folder / paths.page(page)).read_text().endswith("</html>") for page in paths.pages(box_open=True))
    assert "assumed, not measured" in (folder / paths.page("background")).read_text()
    for output in paths.REPORT, paths.page("preliminary"), *(paths.alert(each, "txt") for each in paths.ALERT_STAGES):
        assert "there are no background trials" in (folder / output).read_text()
    run = api.load(folder)
    assert (run.status()["state"], len(run.trials()), run.result()["p_value"]) == ("finished", 0, None)

    summarise(Campaign(tmp_path, [Member(name, run.result()["event"]["gps"], "run")]))
    (row,) = csv.DictReader((tmp_path / "results/bursts.csv").read_text().splitlines())
    assert (row["state"], row["p_value"]) == ("open", "")
    assert Table.read(tmp_path / "results/bursts.ecsv")["p_value"].mask.tolist() == [True]


JOINED_START_GPS = 1245000000 - 750
FILLED = {"search__coherent_threshold": 4, "search__empty_trial_share": 0}
# At the ends of the data a long injection can reach beyond them, so there every set has one.
ONE_SET = {"injections__sets__bns__count": 0, "injections__sets__nsbh__count": 0}
# Seconds from the start of the joined noise to the burst, the span, the trials at zero lag, and other settings.
FEW_TRIALS = {
    "one trial": (750, 126, 1, FILLED | ONE_SET),
    "two trials": (750, 134, 2, FILLED | ONE_SET),
    "none holds a trigger": (750, 150, 4, ONE_SET),
    "on-source before the trials": (9, 100, 6, FILLED),
    "on-source after the trials": (1495.5, 100, 4, FILLED),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FEW_TRIALS)
def test_every_output_comes_with_few_trials(samples, tmp_path, name):
    delay_s, span_s, zero_lag, changes = FEW_TRIALS[name]
    words = "--time", JOINED_START_GPS + delay_s, "--ra", 240, "--dec", 20, "--ifos", "H1", "L1", "--injections", 1
    words += "--strain", samples / "joined-noise", "--bank", write_bank(tmp_path / "bank.hdf", [9.0], [2.5])
    words += "--allow-short-data", "--open-box", *settings(data__span_s=span_s, **changes)
    words += (*settings(bank__verify_signals=0, bank__verify_precessing=0, bank__chunks=1),)
    folder = run_here(plan(tmp_path / "run", *words), skip=())
    assert all((folder / paths.page(page)).read_text().endswith("</html>") for page in paths.pages(box_open=True))
    run, summary = api.load(folder), read_json(folder, paths.BACKGROUND_SUMMARY)
    result, timeline = run.result(), RunFolder.open(folder).analysis.timeline
    assert (summary["trials"]["zero_lag"], len(run.trials())) == (zero_lag, result["trials"])
    assert (0 <= timeline.on_source_trial < timeline.trials_with_data) == ("on-source" not in name)
    assert bool(summary["trials_with_trigger"]) == ("none" not in name)
    assert result["verdict"] == run.status()["verdict"] == "none"
    assert 1 / result["trials"] <= result["p_value"] <= 1
    assert "population" in summarise(Campaign(tmp_path, [Member(name, JOINED_START_GPS + delay_s, "run")]))
