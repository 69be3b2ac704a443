"""A grid's ways on the real pool: file transfer, OSDF through a stand-in plug-in, other versions, and a trial job."""

import csv
import json
import os
import re

import pytest

from grbcoh.campaigns.folder import Campaign
from grbcoh_jobs.store.versions import full_version
from support import PROGRAMS
from support.pools import Osdf, Workers
from support.runs import QUICK, assert_same_results, grbcoh, read_json, run_here, settings, tiny_run
from support.scenes import GPS
from support.servers import stock_gwosc

pytestmark = pytest.mark.condor

BURSTS = int(os.environ.get("GRBCOH_BURSTS", 3))


def test_a_campaign_with_failed_transfers_and_a_wrong_worker_ends_as_a_clean_one(pool, tmp_path):
    """Every try of one search meets the wrong version, so the first submission has to fail."""
    rows = [f"b{n},{GPS + 10_000 * n},{17 * n},10" for n in range(BURSTS)]
    (tmp_path / "bursts.csv").write_text("\n".join(["name,gps,ra,dec", *rows]))
    words, folder = ["--catalog", tmp_path / "bursts.csv", *QUICK], tmp_path / "all"
    script = {"merge_slide000": ["old"], "condition_L1": ["", "fail"], "GRBb1": ["old"] * 5}
    workers = Workers(tmp_path / "workers", folder, **script)
    osdf = Osdf(tmp_path / "osdf")
    site = [*workers.flags, *osdf.flags, *settings(site__retries=4)]
    assert grbcoh("campaign", *words, *site, "--bursts-at-once", 4, "--out", folder) == 0
    for number in range(0, BURSTS, 2):
        run_id = read_json(folder / f"GRBb{number}", "analysis.json")["run_id"]
        osdf.spoil(*(f"{fault}@{run_id}" for fault in ("refuse", "refuse", "refuse", "cut")))

    pool.submit(folder)
    assert pool.wait(folder, BURSTS) == 1
    assert re.search(r"b1 +failed.*\n.*wrong version: .* 0\.0\.1\+", pool.grbcoh("status", folder))
    states = [row["state"] for row in csv.DictReader((folder / "results/bursts.csv").open())]
    assert states == ["closed", "failed", *["closed"] * (BURSTS - 2)]
    assert "Left to run: 1 of" in pool.grbcoh("resubmit", folder)
    assert pool.wait(folder) == 0

    assert not any(osdf.faults.iterdir())
    events = "".join(path.read_text() for path in folder.rglob("*.nodes.log"))
    assert events.count("no cache responded") >= events.count("Job was released") == events.count("Job was held") > 0
    assert not any("Recovery" in path.read_text() for path in folder.rglob("*.dagman.out"))
    assert grbcoh("clean", folder) == 0
    assert not any(osdf.folder.iterdir())
    assert "Submitted" in pool.grbcoh("open-box", folder, "--engine", "dagman")
    assert pool.wait(folder, BURSTS) == 0
    assert len(workers.starts("open_box_event")) >= BURSTS

    assert grbcoh("campaign", *words, "--open-box", "--out", tmp_path / "clean") == 0
    for run in Campaign.find(tmp_path / "clean").runs():
        run_here(run.path)
        if not run.analysis.only_bank:
            assert_same_results(folder / run.path.name, run.path)
            ours, clean = (read_json(each, "results/open-box.json") for each in (folder / run.path.name, run.path))
            assert (ours["event"], ours["p_value"]) == (clean["event"], clean["p_value"])
    for worker in read_json(folder / "GRBb1", "inputs/provenance.json")["workers"]:
        assert worker["versions"]["grbcoh"] == full_version()


def test_downloads_go_through_the_submitters_proxy_in_a_campaign(pool, server, tmp_path, monkeypatch):
    """The files' addresses are of a closed port, so only a request to the proxy can get them."""
    stock_gwosc(server, tmp_path)
    for ifo in "H1", "L1":
        for file in server.replies[f"/api/v2/strain-files{ifo}"]:
            file["hdf5_url"] = file["hdf5_url"].replace(server.url, "http://127.0.0.1:9")
    words = [*tiny_run(tmp_path)[1:], "--long-slides", 0, "--data", "gwosc", *settings(site__retries=0)]
    assert grbcoh("campaign", *words, "--out", tmp_path / "all") == 0
    direct = {name: value for name, value in pool.environment.items() if not name.lower().endswith("_proxy")}
    monkeypatch.setattr(pool, "environment", direct | {"http_proxy": server.url})
    pool.submit(tmp_path / "all")
    assert pool.wait(tmp_path / "all") == 0
    assert sum(path.startswith("http://127.0.0.1:9/archive") for path, _ in server.requests) == 4


def tried(pool, folder, *words, status):
    small = [word for word in QUICK if "=" in str(word)]
    printed = pool.grbcoh("try-site", "--out", folder, *(f"--set={each}" for each in small), *words, status=status)
    return dict(re.findall(r"^  (\w+) +((?:ok|FAILED|not tried).*)", printed, re.MULTILINE))


def test_a_trial_job_passes_a_sound_site(pool, tmp_path):
    workers, osdf = Workers(tmp_path / "workers", tmp_path / "trial"), Osdf(tmp_path / "osdf")
    (frame := tmp_path / "osdf/a.gwf").write_text("frames")
    found = tried(pool, tmp_path / "trial", *workers.flags, *osdf.flags, "--fetch", f"osdf://{frame}", status=0)
    assert [*found] == ["job", "image", "token", "transfer", "version", "speed", "results"]
    assert all(text.startswith("ok") for text in found.values())
    assert "3 of them by URL" in found["transfer"]
    assert "100.0% of the trials" in found["results"]
    assert len(workers.starts("search_slide000_chunk000")) == len([*(tmp_path / "workers").glob("*.starts")]) == 1
    assert not any(osdf.folder.iterdir())


@pytest.mark.parametrize("lost", [False, True])
def test_a_trial_for_a_container_on_a_shared_file_system_tries_both_ways_to_its_files(pool, tmp_path, lost):
    """The pool has no container runtime, so the user's lines take the image out of the submit files again."""
    lines = ["container_image = $(none)", "universe = vanilla", *["transfer_output_files = absent"] * lost]
    site = {"container_image": "/images/a.sif", "software_prefix": PROGRAMS.parent, "submit_lines": json.dumps(lines)}
    found = tried(pool, tmp_path / "trial", *(f"--set=site.{key}={value}" for key, value in site.items()), status=lost)
    failed = {name for name, text in found.items() if text.startswith("FAILED")}
    assert failed == ({"job", "transfer"} if lost else set())
    if not lost:
        assert "linked" in found["transfer"]
        assert "100.0% of the trials" in found["results"]
        chosen = f'Iwd == "{tmp_path / "trial"}" && DAGNodeName =!= undefined'
        ran = pool.run(
            "condor_history", "-forwards", "-constraint", chosen, "-af", "DAGNodeName", "ShouldTransferFiles"
        )
        assert ran.split() == ["split_bank", "YES", "search_slide000_chunk000", "NO"]


@pytest.mark.parametrize(
    ("fault", "blamed", "words"),
    [
        ("old", "version", "has grbcoh 0.0.1"),
        ("refuse", "transfer", "no cache responded"),
        ("unmatched", "job", "still idle"),
        ("unsubmittable", "job", "Parse error"),
    ],
)
def test_a_trial_job_names_what_is_wrong(pool, tmp_path, fault, blamed, words):
    workers = Workers(tmp_path / "workers", tmp_path / "trial", search_slide000_chunk000=[fault])
    osdf = Osdf(tmp_path / "osdf", *["refuse"] * (fault == "refuse"))
    line = {"unmatched": "requirements = HasNothing", "unsubmittable": "requirements = ("}.get(fault)
    own = [*settings(site__submit_lines=json.dumps([line])), "--wait", 15] if line else []
    found = tried(pool, tmp_path / "trial", *workers.flags, *osdf.flags, *own, status=1)
    assert {name for name, text in found.items() if text.startswith("FAILED")} == {"job", blamed}
    assert words in found["job"]
    assert found["results"] == "not tried"
