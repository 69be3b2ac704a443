"""Run folders and campaigns that were moved, copied or renamed; and inputs that no resubmission can bring back."""

import json
import shutil
from pathlib import Path

import pytest

from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs.store import paths
from support.runs import QUICK, SITE_FLAGS, grbcoh, plan, run_here, run_without_pictures, settings, write_gwosc
from support.strain_files import noise

BURST, BANK = "GRB100928A", "bank-1-S6"
PREPARE = "--engine", "none"


@pytest.fixture(scope="module")
def with_bank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planned") / "all"
    assert grbcoh("campaign", "100928A", *QUICK, "--out", folder) == 0
    run_here(folder / BANK, skip=())
    return folder


@pytest.fixture
def campaign(with_bank, tmp_path):
    """A copy that has been told where it is."""
    assert grbcoh("resubmit", shutil.copytree(with_bank, tmp_path / "first", symlinks=True), *PREPARE) == 0
    return tmp_path / "first"


def as_released(campaign):
    analysis = json.loads((path := campaign / BURST / paths.ANALYSIS).read_text())
    analysis["shared_bank"]["folder"] = str(campaign / BANK)
    path.write_text(json.dumps(analysis))
    (link := campaign / BURST / paths.PLACED_BANK).unlink()
    link.symlink_to(campaign / BANK / paths.PLACED_BANK)


def leading_to(place, folder):
    """The links and HTCondor's files in a folder that still name a place."""
    found = [path for path in folder.rglob("*") if path.is_symlink() and place in path.resolve().parents]
    for_condor = *folder.rglob("grbcoh.dag"), *folder.rglob("submit/*.*")
    return found + [path for path in for_condor if f"{place}/" in path.read_text()]


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("is_copy", [False, True])
def test_resubmit_leaves_nothing_that_leads_to_the_old_place(campaign, tmp_path, is_copy, is_released):
    if is_released:
        as_released(campaign)
    moved = shutil.copytree(campaign, tmp_path / "new", symlinks=True) if is_copy else campaign.rename(tmp_path / "new")
    assert leading_to(campaign, moved)
    assert grbcoh("resubmit", moved, *PREPARE) == 0
    assert leading_to(campaign, moved) == []
    assert (moved / BURST / paths.PLACED_BANK).resolve() == moved / BANK / paths.PLACED_BANK


@pytest.mark.slow
def test_a_moved_campaign_of_a_release_opens_its_boxes(campaign, tmp_path):
    as_released(campaign)
    run_without_pictures(campaign / BURST)
    moved = campaign.rename(tmp_path / "old runs")
    assert grbcoh("open-box", moved) == 0
    assert (moved / BURST / paths.OPEN_BOX).is_file()
    assert grbcoh("resubmit", moved, "--engine", "local") == 0


def test_a_burst_that_leaves_its_campaign_keeps_the_bank(campaign, tmp_path):
    alone = (campaign / BURST).rename(tmp_path / "alone")
    assert grbcoh("resubmit", alone, *PREPARE) == 0
    assert (alone / paths.PLACED_BANK).resolve() == campaign / BANK / paths.PLACED_BANK


def test_strain_that_moved_along_is_found_and_lost_strain_is_named(tmp_path, capsys):
    (project := tmp_path / "project").mkdir()
    strain = write_gwosc(project / "H1.hdf5", "H1", noise("H1", -140, 140))
    plan(project / "run", "--grb", "100928A", *QUICK, "--ifos", "H1", "--strain", strain)
    moved = project.rename(tmp_path / "renamed")
    assert grbcoh("resubmit", moved / "run", *PREPARE) == 0
    assert [link.resolve() for link in (moved / "run/inputs/strain").iterdir()] == [moved / "H1.hdf5"]
    (moved / "H1.hdf5").unlink()
    assert grbcoh("resubmit", moved / "run", *PREPARE) == 2
    assert f"{moved / 'H1.hdf5'} is missing" in capsys.readouterr().err


def test_a_copy_has_its_own_files_in_osdf_and_a_moved_run_takes_its_along(tmp_path):
    staging = settings(site__osdf_mount=tmp_path, site__osdf_url="osdf:///a", site__staging_folder=tmp_path / "me")
    (tmp_path / "me").mkdir()
    first = plan(tmp_path / "first", "--grb", "100928A", *QUICK, "--data", "simulated", *SITE_FLAGS["ospool"], *staging)
    (staged := Path(RunFolder.open(first).analysis.staging_folder)).mkdir()
    copy = shutil.copytree(first, tmp_path / "copy")
    assert RunFolder.open(copy).analysis.staging_folder != str(staged)
    assert grbcoh("resubmit", copy, *PREPARE) == 0
    assert staged.is_dir()
    assert grbcoh("resubmit", moved := first.rename(tmp_path / "moved"), *PREPARE) == 0
    assert [*staged.parent.iterdir()] == [Path(RunFolder.open(moved).analysis.staging_folder)] != [staged]


@pytest.mark.parametrize("name", [paths.SKY, paths.PROVENANCE, "plan.json"])
@pytest.mark.parametrize("command", [("run",), ("resubmit", *PREPARE)])
def test_what_no_node_makes_is_not_left_to_resubmit(campaign, capsys, name, command):
    (campaign / BURST / name).write_text("{")
    assert grbcoh(*command, campaign / BURST) == 2
    said = capsys.readouterr().err
    assert f"{name} is missing or damaged; no node makes it" in said
    assert "resubmit" not in said.replace(str(campaign), "")
    assert grbcoh("resubmit", campaign, *PREPARE) == 1


def test_a_damaged_bank_is_placed_again_by_the_command_that_is_named(campaign, capsys):
    (campaign / BANK / paths.PLACED_BANK).write_text("cut short")
    assert grbcoh("resubmit", campaign / BURST, *PREPARE) == 2
    assert f"`grbcoh resubmit {campaign / BANK}`" in capsys.readouterr().err
    assert grbcoh("resubmit", campaign, *PREPARE) == 0
    run_here(campaign / BANK, skip=())
    assert grbcoh("resubmit", campaign / BURST, *PREPARE) == 0
