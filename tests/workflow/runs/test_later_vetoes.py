"""`grbcoh extend --vetoes`: it re-ranks without filtering, and says who did so and whether the box was open."""

import shutil

import numpy as np
import pytest

from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.background.slides import trial_starts_gps
from grbcoh_jobs.store import paths
from support.runs import (
    LOW_THRESHOLD,
    STAGED_GPS,
    background,
    grbcoh,
    plan,
    read_arrays,
    read_json,
    run_here,
    run_without_pictures,
    settings,
    staged_run,
)

VETO_GPS = STAGED_GPS - 150, STAGED_GPS - 110
FILTERING = {"condition", "fit", "floor", "search", "inject"}


def veto_file(folder, start_gps=VETO_GPS[0], end_gps=VETO_GPS[1]):
    (path := folder / "more.txt").write_text(f"{start_gps} {end_gps}\n")
    return f"L1:{path}"


@pytest.fixture(scope="module", params=["staged", "whole"])
def finished(request, tmp_path_factory):
    folder, span = tmp_path_factory.mktemp("finished"), settings(data__span_s=520) * (request.param == "whole")
    return run_without_pictures(plan(folder / "run", *staged_run(folder), *LOW_THRESHOLD, *span))


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def provenance_text(folder):
    return (folder / "inputs/provenance.json").read_text()


def test_a_veto_takes_its_trials_and_leaves_the_others_as_they_were(finished, copy, tmp_path):
    assert grbcoh("extend", copy, "--vetoes", veto_file(tmp_path)) == 0
    run = RunFolder.open(copy)
    assert not FILTERING & {node.kind for node in run.unfinished_nodes()}
    before, after = background(finished), background(run_without_pictures(copy))
    starts_gps = trial_starts_gps(run.analysis.timeline)[before["sources"][:, 1]]
    is_kept = (starts_gps + 6 < VETO_GPS[0]) | (starts_gps > VETO_GPS[1])
    assert 0.8 < is_kept.mean() < 0.99
    assert np.array_equal(after["triggers"], before["triggers"][is_kept])
    assert np.array_equal(after["sources"], before["sources"][is_kept])
    assert "40 s of L1 were vetoed by" in provenance_text(copy)
    assert "with the box closed" in provenance_text(copy)
    assert "40 s of L1 were vetoed by" in (copy / "report/provenance.html").read_text()


def test_a_veto_after_opening_says_so_and_changes_the_p_value_but_not_the_event(copy, tmp_path):
    assert grbcoh("open-box", copy, "-j", 1) == 0
    before = read_json(copy, paths.OPEN_BOX)
    assert grbcoh("extend", copy, "--vetoes", veto_file(tmp_path)) == 0
    after = read_json(run_without_pictures(copy), paths.OPEN_BOX)
    assert after["event"] == before["event"] is not None
    assert after["trials"] == len(background(copy)["sources"]) < before["trials"]
    assert after["p_value"] == np.mean(background(copy)["ranking_statistic"] >= after["event"]["statistic"])
    assert "with the box open" in provenance_text(copy)


@pytest.mark.parametrize(
    ("times_gps", "cause"),
    [((STAGED_GPS - 2, STAGED_GPS - 1), "touches the on-source"), ((1000000000, 1000000100), "no further trial")],
)
def test_a_veto_that_cannot_serve_is_refused_and_changes_nothing(copy, tmp_path, capsys, times_gps, cause):
    before = {path: path.read_bytes() for path in copy.glob("results/*.*")}
    assert grbcoh("extend", copy, "--vetoes", veto_file(tmp_path, *times_gps)) == 2
    assert cause in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in copy.glob("results/*.*")}


def test_injections_in_a_later_veto_count_as_vetoed(tmp_path):
    words = "--grb", "100928A", "--preset", "demo", "--ifos", "H1", "L1", "--long-slides", 0, "--injections", 8
    folder = run_here(plan(tmp_path / "run", *words))
    before = read_arrays(folder, "results/injections-bns.h5")
    gps = before["injections"]["gps"][np.argmax(np.abs(before["injections"]["gps"] - 969675608))]
    assert grbcoh("extend", folder, "--vetoes", veto_file(tmp_path, int(gps), int(gps) + 1)) == 0
    after = read_arrays(run_here(folder), "results/injections-bns.h5")
    assert not before["recovered"]["vetoed"].any()
    assert (
        after["recovered"]["vetoed"].tolist() == (np.abs(after["injections"]["gps"] - int(gps) - 0.5) < 0.52).tolist()
    )
