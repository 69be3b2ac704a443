"""What jobs are sent, who may run them, and what a finished run can do without."""

import json
import shutil
import threading
from contextlib import chdir
from pathlib import Path

import h5py
import pytest

from benchmarks.volume import counted_mb, sizes_mb
from grbcoh import api
from grbcoh.backends.events import condor_jobs
from grbcoh.campaigns.folder import Campaign
from grbcoh.runs.run_folder import RunFolder
from grbcoh.runs.volume import estimate_volume
from grbcoh_jobs import cli as job_cli
from grbcoh_jobs.nodes.fetch import _in_turn
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.staging import staged_files
from grbcoh_jobs.store.versions import full_version
from support.pools import Osdf
from support.runs import QUICK, SITE_FLAGS, assert_same_results, grbcoh, plan, read_json, run_here, settings

pytestmark = pytest.mark.slow

BURST = ["--grb", "100928A", *QUICK, "--injections", 2, "--data", "simulated"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("staged")
    return run_here(plan(folder / "run", *BURST, *SITE_FLAGS["ospool"], *Osdf(folder / "osdf").flags), skip=())


@pytest.fixture
def copy(finished, tmp_path):
    """With a folder in OSDF of its own."""
    folder, analysis = shutil.copytree(finished, tmp_path / "copy"), read_json(finished, paths.ANALYSIS)
    staged = shutil.copytree(analysis["staging_folder"], tmp_path / "osdf/me/copy")
    (folder / paths.ANALYSIS).write_text(json.dumps(analysis | {"staging_folder": str(staged)}))
    return folder


def sandbox_for(node, folder, sandbox):
    """As HTCondor leaves it: what comes by URL lies at the top."""
    analysis = RunFolder.open(folder).analysis
    for name in paths.ANALYSIS, *node.inputs:
        is_staged = name in staged_files(analysis)
        source = next(Path(analysis.staging_folder).glob(f"*/{Path(name).name}")) if is_staged else folder / name
        (target := sandbox / (Path(name).name if is_staged else name)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    return sandbox


def test_each_job_does_with_the_one_kind_of_strain_that_it_is_sent(finished, tmp_path):
    run = RunFolder.open(finished)
    for node in (node for node in run.graph.nodes if not node.on_submit_host):
        if strain := staged_files(run.analysis).keys() & set(node.inputs):
            assert len(strain) == len(run.analysis.ifos)
            with chdir(sandbox := sandbox_for(node, finished, tmp_path / node.name)):
                assert job_cli.main(["--outbox", "out", *node.arguments]) == 0
            assert all((sandbox / "out" / name).read_bytes() == (finished / name).read_bytes() for name in node.outputs)
    assert_same_results(finished, run_here(plan(tmp_path / "shared", *BURST)))


def test_strain_that_osdf_cuts_short_is_fetched_again_and_is_no_bad_input(finished, tmp_path, capsys):
    node = next(node for node in RunFolder.open(finished).graph.nodes if node.kind == "search")
    with chdir(sandbox_for(node, finished, tmp_path)):
        Path("L1-whitened.h5").write_bytes(Path("L1-whitened.h5").read_bytes()[:-1])
        assert job_cli.main(["--outbox", "out", *node.arguments]) == 1
    assert "the next try fetches it again" in capsys.readouterr().err


def test_the_plans_volume_is_that_of_the_submit_files(finished, tmp_path, capsys):
    sent = plan(tmp_path / "sent", *BURST, *SITE_FLAGS["ospool"])
    assert "MB through the access point\n" in capsys.readouterr().out
    for folder in finished, sent:
        estimate_mb = estimate_volume(RunFolder.open(folder)).access_point_mb
        assert estimate_mb == pytest.approx(counted_mb(folder, sizes_mb(finished)), rel=0.15)


def test_a_container_on_a_shared_file_system_has_the_volume_of_the_jobs_that_are_sent_files(tmp_path, capsys):
    image = ["--site", "cluster", *settings(site__container_image="/images/a.sif")]
    plan(tmp_path / "alone", *BURST, *image)
    assert "through the access point" not in capsys.readouterr().out
    assert grbcoh("campaign", *BURST[1:], *image, "--out", tmp_path / "all") == 0
    assert "MB through the access point\n" in capsys.readouterr().out
    bank, burst = Campaign.find(tmp_path / "all").runs()
    for run in bank, burst:
        run_here(run.path, skip=())
    assert estimate_volume(bank).access_point_mb == 0
    assert estimate_volume(burst).access_point_mb == pytest.approx(
        counted_mb(burst.path, sizes_mb(burst.path)), rel=0.15
    )


def test_purged_copies_are_put_back_before_a_resubmission(copy):
    staged = Path(RunFolder.open(copy).analysis.staging_folder)
    before = sorted(staged.rglob("*.h5"))
    shutil.rmtree(staged)
    (copy / paths.triggers(0, 0)).unlink()
    assert grbcoh("resubmit", copy, "--engine", "none") == 0
    assert sorted(staged.rglob("*.h5")) == before != []


def planned_by(version, folder):
    (folder / paths.ANALYSIS).write_text(json.dumps(read_json(folder, paths.ANALYSIS) | {"planner_version": version}))


def test_a_job_refuses_another_version_until_the_run_is_taken_over(copy, capsys):
    number, _, digest = full_version().partition("+")
    with chdir(copy):
        planned_by(f"{number}9+{digest}", copy)
        assert job_cli.main(["merge", "--long-slides", "0"]) == 0
        planned_by(other := f"{number}+other", copy)
        assert job_cli.main(["merge", "--long-slides", "0"]) == 1
    assert "wrong version" in capsys.readouterr().err
    assert grbcoh("open-box", copy) == 0
    assert any(other in warning for warning in read_json(copy, paths.OPEN_BOX)["warnings"])
    record = read_json(copy, paths.PROVENANCE)
    assert any(f"took the run over from {other}" in event["what"] for event in record["history"])
    (worker,) = (each for each in record["workers"] if "open_box_event" in each["nodes"])
    assert worker["versions"]["grbcoh"] == full_version()
    assert worker["processor"] in (copy / paths.page("provenance")).read_text()


def test_a_site_setting_can_be_mended_but_not_the_layout_or_the_search(copy, capsys):
    (copy / paths.REPORT).unlink()
    mend = ["resubmit", copy, "--engine", "none", "--set"]
    assert grbcoh(*mend, "site.container_image=osdf:///ospool/a/second.sif") == 0
    assert "Left to run: 1 report." in capsys.readouterr().out
    assert "second.sif" in (copy / "submit/report.submit").read_text()
    assert "DONE search_slide000_chunk000" in (copy / "grbcoh.dag.rescue001").read_text()
    assert [grbcoh(*mend, each) for each in ("site.staging_folder=''", "search.f_low_hz=20", "site.retrys=1")] == [
        2
    ] * 3


def test_cleaning_keeps_results_and_what_opening_needs(copy, finished, tmp_path, capsys):
    def kept():
        return {path: path.read_bytes() for part in ("results", "report") for path in (copy / part).rglob("*.*")}

    before = sorted(copy.rglob("*.h5"))
    assert grbcoh("clean", copy, "--dry-run") == 0
    assert sorted(copy.rglob("*.h5")) == before
    assert grbcoh("clean", copy) == 0
    assert not any((tmp_path / "osdf/me").iterdir())
    assert not (copy / paths.conditioned("H1")).exists()
    assert grbcoh("open-box", copy) == 0
    assert not (copy / paths.triggers(0, 0)).exists()
    whole = run_here(plan(tmp_path / "whole", *BURST, "--open-box"))
    assert api.load(copy).result() | {"run_id": ""} == api.load(whole).result() | {"run_id": ""}

    results = kept()
    assert grbcoh("clean", copy) == grbcoh("resubmit", copy) == 0
    assert "Every node has finished" in capsys.readouterr().out
    assert kept() == results
    assert not any((copy / "work/strain").glob("?1-whitened.h5"))
    assert len(api.load(copy).bank()) == len(api.load(finished).bank())
    assert "cleaned" in read_json(copy, paths.PROVENANCE)["history"][-1]["what"]
    (copy / paths.REPORT).unlink()
    assert [node.kind for node in RunFolder.open(copy).unfinished_nodes()] == ["report"]
    (copy / paths.BACKGROUND_TRIALS).unlink()
    assert_same_results(run_here(copy), finished)


def test_cleaning_refuses_an_unfinished_or_damaged_run(copy):
    before = sorted(copy.rglob("*.h5"))
    with h5py.File(copy / paths.BACKGROUND_TRIALS, "r+") as file:
        file.attrs["run_id"] = "another"
    assert grbcoh("clean", copy) == 2
    (copy / paths.REPORT).unlink()
    assert grbcoh("clean", copy) == 2
    assert sorted(copy.rglob("*.h5")) == before


def test_a_campaign_divides_its_throttles_and_is_extended_and_mended_as_one(tmp_path, capsys):
    folder, throttles = tmp_path / "all", settings(site__max_jobs_by_kind="{search=7, merge=3}")
    words = ["100928A", "100816A", *QUICK, *settings(data__span_s=400), *throttles, "--out", folder]
    assert grbcoh("campaign", *words) == 0
    assert "only 3 bursts at once" in capsys.readouterr().out
    assert "MAXJOBS search 2\n" in (folder / "GRB100816A/grbcoh.dag").read_text()
    assert grbcoh("campaign", "--page", folder) == 0
    assert grbcoh("campaign", "--page", folder, "--require-finished") == 1
    assert grbcoh("extend", folder, "--long-slides", 99) == 0
    assert capsys.readouterr().out.count("all that its span allows") == 2
    assert RunFolder.open(folder / "GRB100816A").analysis.settings.slides.long > 0
    assert grbcoh("extend", folder, "--long-slides", 99) == 2
    assert grbcoh("resubmit", folder, "--engine", "none", *settings(site__accounting_group="a.b")) == 0
    assert all("accounting_group = a.b" in path.read_text() for path in folder.rglob("*.submit"))
    assert "MAXJOBS runs 3\n" in (folder / "grbcoh.dag").read_text()


def test_downloads_take_turns_across_runs(tmp_path):
    entered = threading.Event()

    def third():
        with _in_turn(tmp_path, 2):
            entered.set()

    with _in_turn(tmp_path, 2), _in_turn(tmp_path, 2):
        threading.Thread(target=third, daemon=True).start()
        assert not entered.wait(0.3)
    assert entered.wait(30)


def test_a_job_that_dagmans_exit_removes_after_its_end_has_not_failed(tmp_path):
    """The events are those of HTCondor 23.9."""
    (log := tmp_path / "log").write_text(
        "005 (002.000.000) 2026-01-01 09:48:41 Job terminated.\n\t(1) Normal termination (return value 0)\n...\n"
        "009 (002.000.000) 2026-01-01 09:48:41 Job was aborted.\n\tremoved because <OtherJobRemoveRequirements>\n...\n"
    )
    assert condor_jobs(log)[2].state == "ended"
