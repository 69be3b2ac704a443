"""grbcoh run and open-box, the jobs' files, and the report."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

from grbcoh import api
from grbcoh.backends.engines import sole_use
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs import cli as job_cli
from grbcoh_jobs.store import paths
from support.runs import (
    MANY_SEARCHES,
    NO_POSTERIOR,
    assert_same_results,
    background,
    grbcoh,
    plan,
    read_arrays,
    read_json,
    run_here,
    settings,
    tiny_run,
    write_bank,
)
from support.scenes import GPS

SET = "injections__sets__bns__"
# Fewer trials and triggers, for runs with many slides.
SPARSE = settings(slides__short=1, search__single_threshold=2.8)
SIGNAL_GPS = GPS - 2.5


@pytest.fixture(scope="module")
def closed(tmp_path_factory):
    """A finished run with a loud on-source signal, and a few injections that its bank matches."""
    folder = tmp_path_factory.mktemp("closed")
    binary = {
        f"{SET}{body}": f"{{mass_mean={mass}, mass_sigma=0, mass_max=9, spin_max=0}}"
        for body, mass in (("primary", 4), ("secondary", 2.5))
    }
    rehearsal = settings(
        simulation__signal_snr=40,
        simulation__signal_mass1=4,
        simulation__signal_mass2=2.5,
        simulation__signal_lead_s=2.5,
    )
    extra = settings(**binary, **{f"{SET}count": 16}, injections__per_job=12, injections__sets__nsbh__count=0)
    assert grbcoh("run", plan(folder / "run", *tiny_run(folder), *MANY_SEARCHES, *rehearsal, *extra)) == 0
    return folder / "run"


@pytest.fixture
def copy(closed, tmp_path):
    return shutil.copytree(closed, tmp_path / "run")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A tiny run that nothing disturbed."""
    folder = tmp_path_factory.mktemp("clean")
    return run_here(plan(folder / "run", *tiny_run(folder)))


def modification_times(folder):
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in folder.rglob("*.h5")}


@pytest.mark.slow
def test_results_hold_what_was_planned(closed):
    counts = read_json(closed, "results/background.json")["trials"]
    assert counts == read_json(closed, "plan.json")["trials"]
    assert (
        len(background(closed)["trial_statistic"]) == counts["total"] > counts["short_slides"] > counts["zero_lag"] > 0
    )
    for path in (closed / "results").iterdir():
        header = dict(h5py.File(path).attrs) if path.suffix == ".h5" else read_json(closed, path)
        assert (header["format_version"], header["simulated"], header["data"]) == (1, True, "SIMULATED")
    assert "SIMULATED" in (closed / "report/index.html").read_text()


@pytest.mark.slow
def test_the_box_stays_closed_until_it_is_opened(copy, capsys):
    def shows_event():
        readable = [
            path
            for name in ("results", "report", "logs")
            for path in (copy / name).rglob("*.*")
            if path.suffix != ".h5"
        ]
        return any(
            str(int(SIGNAL_GPS)) in text for text in (capsys.readouterr().out, *(path.read_text() for path in readable))
        )

    assert grbcoh("run", copy) == 0
    assert not shows_event()
    assert not (copy / "results/open-box.json").exists()
    assert grbcoh("open-box", copy) == 0
    assert shows_event()
    result = read_json(copy, "results/open-box.json")
    assert result["event"]["gps"] == pytest.approx(SIGNAL_GPS, abs=0.02, rel=0)
    assert result["p_value"] == 1 / len(background(copy)["trial_statistic"])
    assert result["p_is_upper_limit"]
    assert set(result["exclusion_mpc"]["bns"]) == {"50", "90"}
    assert f"{result['event']['coherent_snr']:.2f}" in (copy / "report/open-box.html").read_text()
    opened = read_json(copy, "plan.json")["box_opened_utc"]
    assert grbcoh("open-box", copy) == 0
    assert opened and read_json(copy, "plan.json")["box_opened_utc"] == opened
    assert "none, since the on-source holds a significant event" in capsys.readouterr().out


@pytest.mark.slow
def test_each_job_needs_only_its_declared_inputs_and_gives_the_same_again(closed, tmp_path):
    """This also shows that no closed-box node reads the sealed files, and that shared passes change nothing."""
    graph = RunFolder.open(closed).graph
    assert not any("sealed" in name for node in graph.nodes for name in node.inputs)
    for node in {node.kind: node for node in graph.nodes}.values():
        sandbox = tmp_path / node.name
        for name in "analysis.json", *node.inputs:
            (sandbox / name).parent.mkdir(parents=True, exist_ok=True)
            (sandbox / name).symlink_to(closed / name)
        with chdir(sandbox):
            assert job_cli.main(node.arguments) == 0
            made = {str(path) for path in Path().rglob("*") if path.is_file() and not path.is_symlink()}
        assert made == set(node.outputs)
        for name in made:
            assert (sandbox / name).read_bytes() == (closed / name).read_bytes(), name


@pytest.mark.slow
def test_run_resumes_and_redoes_only_what_is_missing(copy, closed):
    (copy / "work/search/slide-002/slide-002-chunk-001.h5").unlink()
    before = modification_times(copy)
    assert grbcoh("open-box", copy) == 2
    assert grbcoh("run", copy) == 0
    redone = {name for name, at in modification_times(copy).items() if before.get(name) != at}
    assert redone == {
        "work/search/slide-002/slide-002-chunk-001.h5",
        "work/merged/slide-002.h5",
        "results/background.h5",
        "results/injections-bns.h5",
        "work/follow-ups/trials.h5",
        "work/follow-ups/missed.h5",
    }
    assert np.array_equal(background(copy)["triggers"], background(closed)["triggers"])


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["truncated", "flipped", "swapped", "foreign"])
def test_a_bad_partial_result_stops_the_merge_and_resubmit_mends_it(copy, closed, capsys, damage):
    victim = copy / "work/search/slide-001/slide-001-chunk-000.h5"
    content = victim.read_bytes()
    if damage == "foreign":
        with h5py.File(victim, "r+") as file:
            file.attrs["run_id"] = "another"
    else:
        with h5py.File(victim) as file:
            at = file["triggers"].id.get_chunk_info(0).byte_offset
        flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
        victim.write_bytes(
            {
                "truncated": content[:2000],
                "flipped": flipped,
                "swapped": victim.with_name("slide-001-chunk-001.h5").read_bytes(),
            }[damage]
        )
    (copy / "work/merged/slide-001.h5").unlink()
    assert grbcoh("run", copy) == 1
    assert "merge_slide001 failed: the result of node search_slide001_chunk000, work/" in capsys.readouterr().err
    assert not (copy / "work/merged/slide-001.h5").exists()
    assert grbcoh("status", copy, "--json") == 0
    status = json.loads(capsys.readouterr().out)
    assert (status["state"], status["kinds"]["merge"]["failed"], status["kinds"]["search"]["done"]) == ("failed", 1, 6)
    assert "grbcoh resubmit" in status["problems"][0]["error_tail"][-1]

    assert grbcoh("resubmit", copy, "--engine", "none") == 0
    assert "Left to run: 1 search, 1 merge, 1 background," in capsys.readouterr().out
    assert (copy / "set-aside/001" / paths.triggers(1, 0)).exists()
    assert_same_results(run_here(copy), closed)


@pytest.mark.slow
def test_one_engine_at_a_time(copy, capsys):
    with sole_use(copy):
        assert grbcoh("run", copy) == 2
    (copy / "grbcoh.dag.lock").touch()
    assert grbcoh("run", copy) == 2
    assert "DAGMan is running" in capsys.readouterr().err
    assert grbcoh("run", copy / "work") == 2


def test_empty_on_source_has_p_value_one_and_two_injections_give_no_distances(tmp_path):
    words = *tiny_run(tmp_path), "--injections", 2, "--open-box", *settings(search__coherent_threshold=500)
    result = read_json(run_here(plan(tmp_path / "run", *words), skip=()), "results/open-box.json")
    assert (result["event"], result["p_value"], result["p_is_upper_limit"]) == (None, 1, False)
    assert result["exclusion_mpc"] == {name: {"50": None, "90": None} for name in ("bns", "nsbh")}
    summary = (tmp_path / "run/report/index.html").read_text()
    assert "not determined" in summary and "The p-value is 1, since no trigger" in summary


def test_extension_keeps_finished_work_and_equals_a_run_planned_so(tmp_path, capsys):
    words = [
        *tiny_run(tmp_path, span_s=700),
        *SPARSE,
        *("--bank-chunks", 2, "--injections", 2),
        *settings(injections__sets__bns__count=0),
    ]
    folder = run_here(plan(tmp_path / "run", *words))
    before, injected = modification_times(folder / "work"), read_arrays(folder, "results/injections-nsbh.h5")
    assert grbcoh("extend", folder, "--long-slides", 1) == grbcoh("extend", folder, "--long-slides", 99) == 2
    assert grbcoh("extend", folder, "--long-slides", 4, "--injections", 3) == 0
    assert not (folder / "results/background.json").exists()
    assert "DONE search_slide000_chunk001" in (folder / "grbcoh.dag.rescue001").read_text()

    assert before.items() < modification_times(run_here(folder) / "work").items()
    whole = run_here(plan(tmp_path / "whole", *words, "--long-slides", 4, "--injections", 0))
    assert np.array_equal(background(folder)["triggers"], background(whole)["triggers"])
    more = read_arrays(folder, "results/injections-nsbh.h5")
    assert np.array_equal(more["recovered"][:2], injected["recovered"])
    assert len(set(more["injections"]["gps"])) == 3


@pytest.mark.slow
def test_wide_merges_are_trees_with_the_same_result(tmp_path, monkeypatch):
    bank = write_bank(tmp_path / "five.hdf", [4.0, 5, 6, 7, 9], [2.5] * 5)
    words = [
        *tiny_run(tmp_path, span_s=700),
        *SPARSE,
        *("--ifos", "H1", "L1", "--bank", bank, "--open-box"),
        *("--bank-chunks", 5, "--long-slides", 4, "--slides-per-job", 3),
    ]
    words += settings(injections__sets__nsbh__count=3, injections__per_job=1)
    flat = run_here(plan(tmp_path / "flat", *words))
    monkeypatch.setattr("grbcoh_jobs.streams.FAN_IN", 2)
    tree = run_here(plan(tmp_path / "tree", *words))
    gathers = [
        node for node in read_json(tree, "plan.json")["nodes"] if node["kind"] in ("gather", "merge", "background")
    ]
    assert {node["name"].split("_")[1] for node in gathers} >= {"slide000", "slide003", "sealed", "trials", "set"}
    assert max(len(node["parents"]) for node in gathers) == 2
    assert_same_results(tree, flat)
    assert read_json(tree, "results/open-box.json") == read_json(flat, "results/open-box.json")


@pytest.mark.slow
def test_a_search_resumes_from_each_checkpoint(copy, closed, capsys):
    (copy / (name := "work/search/slide-000/slide-000-chunk-000.h5")).unlink()
    words, stops = ["search", "--chunk", "0", "--long-slides", "0", "--checkpoint-s", "0", "--exit-at-checkpoint"], 0
    with chdir(copy):
        while not Path(name).exists():
            with suppress(SystemExit):
                job_cli.main(words)
            stops += 1
    assert stops == 2 * 2 + 1
    assert "resumed the background search from a checkpoint, after 1 templates" in capsys.readouterr().out
    for output in name, "work/sealed/sealed-000.h5":
        assert (copy / output).read_bytes() == (closed / output).read_bytes()
    assert not any((copy / "checkpoints").iterdir())


@pytest.mark.slow
def test_run_killed_at_random_moments_ends_like_a_clean_one(clean, tmp_path):
    folder = plan(tmp_path / "run", *tiny_run(tmp_path), *MANY_SEARCHES, *settings(site__checkpoint_s=0))
    rng, kills = np.random.default_rng(0), 0
    while not (folder / "results/sensitivity.json").exists():
        with subprocess.Popen([sys.executable, "-m", "grbcoh", "run", folder], start_new_session=True) as run:
            time.sleep(rng.uniform(0.5, 3 + kills / 2))
            (os.killpg if kills % 2 else os.kill)(run.pid, signal.SIGKILL)
        kills += 1
    assert kills > 2
    assert grbcoh("resubmit", folder) == 0
    assert_same_results(folder, clean)


@pytest.mark.slow
def test_a_full_disk_is_named_and_loses_nothing(clean, tmp_path):
    words, disk, grbcoh_here = tiny_run(tmp_path), tmp_path / "disk", f"{sys.executable} -m grbcoh"
    disk.mkdir()
    script = f"""
        mount -t tmpfs -o size=15m none disk && {grbcoh_here} plan --out disk/run "$@" || exit 9
        {grbcoh_here} run disk/run -j 1 2> full.txt; echo $? >> full.txt
        cp -a disk/run full && mount -o remount,size=200m disk
        {grbcoh_here} resubmit disk/run --engine local && cp -a disk/run mended
    """
    subprocess.run(["unshare", "-rm", "sh", "-c", script, "sh", *map(str, words)], cwd=tmp_path, check=True)
    assert re.search(r"cannot write .*No space left on device.*\n1$", (tmp_path / "full.txt").read_text())
    assert {} != modification_times(tmp_path / "full/work") != modification_times(tmp_path / "mended/work")
    assert modification_times(tmp_path / "full").items() < modification_times(tmp_path / "mended").items()
    assert_same_results(tmp_path / "mended", clean)


@pytest.mark.parametrize(("signal_snr", "skipped"), [(0, True), (15, False)])
def test_long_slides_run_only_for_an_interesting_preliminary_result(tmp_path, signal_snr, skipped):
    signal_in_it = settings(simulation__signal_snr=signal_snr, simulation__signal_mass1=4, simulation__signal_mass2=2.5)
    words = *tiny_run(tmp_path), "--open-box", *signal_in_it, *NO_POSTERIOR, *settings(slides__long_if_p_below=0.002)
    folder = run_here(plan(tmp_path / "run", *words), skip=("verify", "follow_up", "report"))
    planned, alerts = (
        read_json(folder, "plan.json")["trials"],
        [read_json(folder, path) for path in sorted(folder.glob("results/alerts/*.json"))],
    )
    total = planned["short_slides" if skipped else "total"]
    assert [(alert["stage"], alert["trials"]) for alert in alerts] == [
        ("preliminary", planned["short_slides"]),
        ("background", total),
        ("final", total),
    ]
    assert read_json(folder, "results/background.json")["long_slides_skipped"] == skipped
    assert "SIMULATED" in (folder / "results/alerts/3-final.txt").read_text()


@pytest.mark.slow
def test_the_python_api(copy, tmp_path):
    run = api.load(copy)
    assert np.array_equal(run.trials()["reweighted_snr"], background(copy)["trial_statistic"])
    assert {"outcome", "distance_mpc", "optimal_snr_V1", "found_coherent_snr"} < set(run.injections("bns").colnames)
    assert (len(run.bank()), run.trials().meta["simulated"], run.status()["state"]) == (3, True, "finished")
    with pytest.raises(api.BadInput, match="closed"):
        run.result()
    planned = api.plan(
        {"simulation.seed": 3}, time=GPS, ra=10, dec=-5.5, ifos=["H1", "V1"], open_box=True, out=tmp_path / "new"
    )
    stored = read_json(planned.folder, "analysis.json")
    assert (stored["ifos"], stored["trigger"]["dec_deg"], stored["settings"]["simulation"]["seed"]) == (
        ["H1", "V1"],
        -5.5,
        3,
    )
    assert "--dec=-5.5" in read_json(planned.folder, "inputs/provenance.json")["command"]
