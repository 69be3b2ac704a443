"""What `condor_submit` makes of each site's files, against what the sites' guides ask for."""

import re
import shlex
from contextlib import chdir
from pathlib import Path

import pytest

from grbcoh.backends.submit_commands import vault_command
from grbcoh.runs.run_folder import create_run_folder
from grbcoh.sites.site import load_site
from grbcoh_jobs.store import paths
from support import PROGRAMS
from support.site_plans import FRAME, demo_plan, strain_files

pytestmark = pytest.mark.condor

CVMFS_IMAGE = "/cvmfs/singularity.opensciencegrid.org/me/grbcoh:1"
SOFTWARE = {
    "installed": {},
    "prefix": {"software_prefix": "/cvmfs/software.igwn.org/conda/envs/grbcoh"},
    "cvmfs": {"container_image": CVMFS_IMAGE},
    "osdf": {"container_image": "osdf:///igwn/cit/staging/me/grbcoh.sif"},
    "registry": {"container_image": "docker://example.org/grbcoh:1"},
    "file": {"container_image": "images/grbcoh.sif"},
}
ACCOUNT = {"accounting_group": "ligo.dev.o4.cbc.grb.cohptfoffline"}
SITES = {
    "local": ("local", {}),
    "cluster": ("cluster", {}),
    "vault": ("igwn", ACCOUNT | {"token_issuer": "vault"}),
    "access-point": ("igwn", ACCOUNT | {"token_issuer": "access-point"}),
    "ospool": ("ospool", {"project": "GRB"}),
}
REFUSED = {("vault", "installed"), ("access-point", "installed"), ("ospool", "installed"), ("ospool", "prefix")}


@pytest.fixture(scope="module", params=["23", "current"])
def job_ad(request, pool):
    """The ad of a node's job, from its submit file and its variables in the DAG."""
    program = "condor_submit" if request.param == "23" else f"{pool.current_programs()}/condor_submit"
    series = int(re.search(r"CondorVersion: (\d+)", pool.run(program.replace("_submit", "_version")))[1])
    assert series >= {"23": 23, "current": 25}[request.param]

    def expanded(folder, node):
        dag = (folder / "grbcoh.dag").read_text()
        variables = [f"{key}={value}" for key, value in re.findall(rf'^VARS {node} (\w+)="(.*)"', dag, re.MULTILINE)]
        submit_file = re.search(rf"^JOB {node} (.*)", dag, re.MULTILINE)[1]
        printed = pool.run(program, "-dry-run", "-", *variables, submit_file, cwd=folder)
        assert not re.search("WARNING(?!: the line 'digest_)", printed)  # a receipt also lists what others read
        return {key: value.strip('"') for key, value in re.findall(r"^(\w+) ?= ?(.*)", printed, re.MULTILINE)}

    return expanded


def planned(folder, site, strain, staged=False):
    plan = demo_plan().changed(strain_files=strain_files(strain, folder.parent))
    services = plan.analysis.settings.services.model_copy(update={"cache_folder": str(folder.parent / "cache")})
    plan = plan.changed(settings=plan.analysis.settings.model_copy(update={"services": services}))
    run = create_run_folder(plan, site, folder, open_box=False)
    for name in (name for node in run.graph.nodes for name in node.inputs if not (folder / name).exists()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    for ifo in run.analysis.ifos if staged else ():
        (folder / paths.receipt(ifo)).write_text(f"digest_{ifo} = raw{ifo}\ndigest_{ifo}_whitened = white{ifo}\n")
    return folder


def assert_token(ad, issuer, is_needed):
    service = {"vault": "igwn", "access-point": "scitokens"}.get(issuer) if is_needed else None
    assert ad.get("OAuthServicesNeeded") == service
    for url in re.findall(r"[\w+]*osdf://", ad.get("TransferInput", "")):
        assert url == ("igwn+osdf://" if issuer == "vault" else "osdf://")


def assert_software(ad, software, values, tmp_path, is_grid):
    image, sent = values.get("container_image"), ad.get("TransferInput", "").split(",")
    assert (ad.get("WantContainer") == "true") == bool(image)
    assert ad["TransferExecutable"] == "false"
    if software != "installed":
        assert ad["Cmd"] == f"{values.get('software_prefix', '/usr/local')}/bin/grbcoh-job"
    assert any(name.endswith("grbcoh.sif") for name in sent) == (software == "osdf" or (software == "file" and is_grid))
    if software in ("cvmfs", "registry"):
        assert ad["ContainerImage"] == image
    if software == "file":
        assert str(tmp_path / image) in (sent if is_grid else [ad["ContainerImage"]])
    wanted = {"cvmfs": ["singularity_opensciencegrid_org"], "prefix": ["software_igwn_org"]}.get(software, [])
    assert re.findall(r"HAS_CVMFS_(\w+) (?:=\?=|is) true", ad["Requirements"], re.I) == wanted * is_grid
    assert bool(re.search(r"\bHasContainer\b", ad["Requirements"])) == bool(image)


@pytest.mark.parametrize(
    ("name", "software"), [(name, each) for name in SITES for each in SOFTWARE if (name, each) not in REFUSED]
)
def test_each_site_with_each_kind_of_image_and_strain(job_ad, tmp_path, name, software):
    (tmp_path / "images").mkdir()
    (tmp_path / "images/grbcoh.sif").touch()
    with chdir(tmp_path):
        site = load_site(*SITES[name], SOFTWARE[software])
    is_grid = name not in ("local", "cluster")
    is_carried = is_grid or software == "osdf"
    for strain in ("simulated", "own", "download", *["osdf"] * is_carried):
        folder = planned(tmp_path / strain, site, strain)
        for node in ["condition_H1"] + ["search_slide000_chunk000"] * (strain == "own"):
            ad, reads = job_ad(folder, node), strain if node == "condition_H1" else "simulated"
            assert ad.get("AcctGroup") == SITES[name][1].get("accounting_group")
            assert ad.get("ProjectName") == SITES[name][1].get("project")
            # A container on a shared file system would not see where the link to the strain leads.
            is_sent = is_carried or (bool(site.container_image) and reads != "simulated")
            assert ad["ShouldTransferFiles"] == ("YES" if is_sent else "NO")
            assert {"RequestMemory", "RequestDisk", "PeriodicRelease"} < ad.keys()
            assert "PATH=" not in ad.get("Environment", "")
            assert_software(ad, software, SOFTWARE[software], tmp_path, is_grid)
            assert_token(ad, name, "osdf" in (software, reads))
            if is_sent:
                assert (FRAME in ad["TransferInput"]) == (reads == "osdf")
                assert ("inputs/strain/H.hdf5" in ad["TransferInput"]) == (reads in ("own", "download"))


@pytest.mark.parametrize(
    ("name", "folder", "url"),
    [
        ("vault", "/osdf/igwn/cit/staging/me", "igwn+osdf:///igwn/cit/staging/me"),
        ("access-point", "/osdf/igwn/cit/staging/me", "osdf:///igwn/cit/staging/me"),
        ("ospool", "/ospool/ap40/data/me", "osdf:///ospool/ap40/data/me"),
    ],
)
def test_staged_strain_and_an_image_beside_it_come_by_url(job_ad, pool, tmp_path, name, folder, url):
    site = load_site(*SITES[name], {"staging_folder": folder, "container_image": f"{folder}/grbcoh.sif"})
    run = planned(tmp_path / "run", site, "simulated", staged=True)
    for node, file in ("search_slide001_chunk000", "whiteH1/H1-whitened.h5"), ("inject_bns_part000", "rawH1/H1.h5"):
        sent = (ad := job_ad(run, node))["TransferInput"].split(",")
        assert f"{url}/grbcoh.sif" in sent
        (strain,) = (each for each in sent if re.search(r"H1(-whitened)?\.h5", each))
        assert re.fullmatch(rf"{re.escape(url)}/grbcoh-[\w-]+/{file}", strain)
        assert_token(ad, name, True)
    if name == "vault":
        asked = (pool.state / "asked-of-storer").read_text().split()[-1]
        assert "read:/staging" in asked
        assert shlex.split(vault_command(site))[-1] == asked


@pytest.mark.parametrize("name", ["cluster", "vault", "ospool"])
def test_every_kind_of_node_expands_and_only_downloads_get_the_proxy(job_ad, pool, tmp_path, monkeypatch, name):
    monkeypatch.setattr(pool, "environment", pool.environment | {"https_proxy": "http://127.0.0.1:9", "SECRET": "1"})
    folder = planned(tmp_path / "run", load_site(*SITES[name], SOFTWARE["cvmfs"]), "download")
    jobs = re.findall(r"^JOB (\S+) (.*)", (folder / "grbcoh.dag").read_text(), re.MULTILINE)
    for node in {Path(submit_file).stem: node for node, submit_file in jobs}.values():
        environment = job_ad(folder, node).get("Environment", "")
        assert ("https_proxy=http://127.0.0.1:9" in environment) == node.startswith("fetch")
        assert "SECRET" not in environment


def test_the_users_requirements_are_added_to_the_sites(job_ad, tmp_path):
    lines = {"submit_lines": ['Requirements = Microarch >= "x86_64-v3"']}
    folder = planned(tmp_path / "run", load_site(*SITES["ospool"], SOFTWARE["cvmfs"], lines), "simulated")
    assert re.search(r"HAS_CVMFS_singularity.*&&.*Microarch >=", job_ad(folder, "split_bank")["Requirements"])


def test_the_access_points_own_issuer_is_found_and_htcondors_storer_takes_the_request(job_ad, pool, tmp_path):
    """The storer is the real one, up to its login: `htgettoken` is a script that fails."""
    storer, words = pool.state / "programs/condor_vault_storer", ["--grb", "100928A", "--preset", "demo"]
    words += ["--data=simulated", "--site=igwn", "--set=site.accounting_group=a"]
    words += [f"--set=site.container_image={SOFTWARE['osdf']['container_image']}"]
    (tmp_path / "htgettoken").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "htgettoken").chmod(0o755)

    def plan_with(setting, name):
        return pool.run("env", f"_CONDOR_{setting}", PROGRAMS / "grbcoh-plan", *words, "--out", tmp_path / name)

    assert "storer" not in plan_with("LOCAL_CREDMON_ISSUER=https://osdf.igwn.org/cit", "own")
    assert_token(job_ad(tmp_path / "own", "condition_H1"), "access-point", True)
    command = re.search("condor_vault_storer .*", plan_with(f"SEC_CREDENTIAL_STORER={storer}", "vault"))[0]
    for tried, refusal in (command, "htgettoken failed"), (command.replace("&handle=grbcoh", ""), "require a handle"):
        assert refusal in pool.run("sh", "-c", f"HTGETTOKENOPTS=-q PATH={tmp_path}:$PATH {tried}", status=1)
    ad = job_ad(tmp_path / "vault", "condition_H1")
    assert (ad["OAuthServicesNeeded"], ad["ContainerImage"]) == ("igwn*grbcoh", "grbcoh.sif")
    assert ",igwn.grbcoh+osdf:///igwn/cit/" in ad["TransferInput"]
    assert (pool.state / "asked-of-storer").read_text().split()[-1] == shlex.split(command)[-1]
