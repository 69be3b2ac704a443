"""Sites, and the Pegasus back end."""

import os
import re

import pytest
import yaml

from grbcoh.runs.run_folder import RunFolder, create_run_folder
from grbcoh.sites import access_point
from grbcoh.sites.site import load_site
from support.runs import SITE_FLAGS, assert_refused, grbcoh, plan, read_json, settings
from support.site_plans import FRAME, demo_plan, strain_files

DEMO = ["--grb", "100928A", "--preset", "demo", "--data", "simulated"]


@pytest.mark.parametrize("site", SITE_FLAGS)
def test_every_job_asks_for_memory_and_disk_and_not_for_the_environment(tmp_path, site):
    folder = plan(tmp_path / "run", *DEMO, *SITE_FLAGS[site])
    for text in (path.read_text() for path in (folder / "submit").glob("*.submit")):
        assert re.search(r"request_disk = \d+MB\n.*request_memory = ", text, re.DOTALL)
        assert "getenv" not in text
        assert ("accounting_group = ligo" in text, '+ProjectName = "GRB"' in text) == (site == "igwn", site == "ospool")
        assert ("should_transfer_files = YES" in text) == (site in ("igwn", "ospool"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--site", "igwn"], "needs accounting_group"),
        (["--site", "igwn", *settings(site__accounting_group="a")], "container_image or software_prefix"),
        (["--site", "ospool"], "needs project"),
        (settings(site__accounting_group='"a\\nqueue 9"'), "accounting_group"),
        (settings(site__project="$(X)"), "project"),
        (settings(site__submit_lines='["a = b\\nqueue"]'), "submit_lines"),
        (settings(site__submit_lines='["a = b\\n"]'), "submit_lines"),
        (settings(site__retrys=1), "did you mean retries"),
        (settings(site__memory_mb__serach=1), "kinds of node"),
        *(
            (["--time", 1e9, "--ra", 1, "--dec", 1, "--grb", name], "not plain")
            for name in ("a b", "$(X)", 'a"', "a\n", "..")
        ),
    ],
)
def test_what_a_site_lacks_or_would_misread_is_refused(tmp_path, capsys, words, cause):
    assert_refused(capsys, tmp_path / "run", [*DEMO, *words], 2, cause)


def test_throttles_and_priorities(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text('extends = "cluster"\nPriority = 10\nmax_jobs_by_kind.inject = 3\nmemory_mb.search = 4321')
    folder = plan(tmp_path / "run", *DEMO, "--site", site)
    dag = (folder / "grbcoh.dag").read_text()
    priorities = {name: int(value) for name, value in re.findall(r"PRIORITY (\S+) (\d+)", dag)}
    assert (
        priorities["search_slide000_chunk001"]
        > priorities["search_slide001_chunk000"]
        > priorities["inject_bns_part000"]
        == 10
    )
    assert "MAXJOBS inject 3\n" in dag
    assert "CATEGORY inject_bns_part001 inject\n" in dag
    assert "DAGMAN_MAX_JOBS_SUBMITTED = 2000\n" in (folder / "submit/dagman.config").read_text()
    assert "4321" in (folder / "submit/search.submit").read_text()


@pytest.mark.parametrize("site", ["local", "ospool"])
def test_pegasus_gets_the_same_graph(tmp_path, capsys, site):
    folder = plan(tmp_path / "run", *DEMO, "--backend", "pegasus", *SITE_FLAGS[site])
    assert f"cd {folder}/pegasus && pegasus-plan " in capsys.readouterr().out
    written = {path.stem: yaml.safe_load(path.read_text()) for path in (folder / "pegasus").glob("*.yml")}
    edges = {(each["id"], child) for each in written["workflow"]["jobDependencies"] for child in each["children"]}
    assert edges == {
        (parent, node["name"]) for node in read_json(folder, "plan.json")["nodes"] for parent in node["parents"]
    }
    available = {replica["lfn"] for replica in written["replicas"]["replicas"]}
    assert all((folder / name).is_file() for name in available)
    for job, node in zip(written["workflow"]["jobs"], RunFolder.open(folder).graph.nodes, strict=True):
        uses = {kind: {use["lfn"] for use in job["uses"] if use["type"] == kind} for kind in ("input", "output")}
        assert (job["arguments"], uses["output"]) == (node.arguments, set(node.outputs))
        assert available >= uses["input"] == {"analysis.json", *node.inputs}
        available |= uses["output"]
    assert ("containers" in written["transformations"]) == (site == "ospool")


def test_no_two_files_of_a_run_share_a_name(tmp_path):
    words = "--grb", "170817A", "--open-box", "--long-slides", 3, *settings(injections__per_job=5)
    nodes = RunFolder.open(plan(tmp_path / "run", *words)).graph.nodes
    files = {name for node in nodes for name in (*node.inputs, *node.outputs)}
    assert len({name.rpartition("/")[2] for name in files}) == len(files) > 700


@pytest.mark.parametrize("image", ["osdf:///igwn/cit/staging/me/a.sif", "/cvmfs/example.org/grbcoh:1"])
def test_under_pegasus_workers_fetch_strain_and_image_themselves_with_a_token(tmp_path, image):
    site = load_site("igwn", {"accounting_group": "a", "container_image": image, "token_issuer": "access-point"})
    planned = demo_plan().changed(strain_files=strain_files("osdf", tmp_path))
    folder = create_run_folder(planned, site, tmp_path / "run", False, "pegasus").path
    written = {path.stem: yaml.safe_load(path.read_text()) for path in (folder / "pegasus").glob("*.yml")}
    for job in written["workflow"]["jobs"]:
        bypassed = [use["lfn"] for use in job["uses"] if use.get("bypass")]
        assert bypassed == [FRAME.rpartition("/")[2]] * (job["id"] == "condition_H1")
        assert ("use_oauth_services" in job["profiles"]["condor"]) == bool(bypassed or "osdf" in image)
        assert job["profiles"]["selector"]["execution.site"] == "condorpool"
    (container,) = written["transformations"]["containers"]
    assert (container["bypass"], container["image"].removeprefix("file://")) == (True, image)
    assert ("HAS_CVMFS_example_org" in (folder / "pegasus/sites.yml").read_text()) == ("cvmfs" in image)


def test_a_campaign_asks_the_access_point_once_and_a_later_plan_asks_again(tmp_path, monkeypatch):
    (program := tmp_path / "condor_config_val").write_text(
        f'#!/bin/sh\necho "$1" >> {tmp_path}/asked\necho "Not defined: $1" >&2\nexit 1\n'
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(access_point, "monotonic", lambda: 0)
    assert grbcoh("campaign", "100928A", "170817A", *DEMO[2:], *SITE_FLAGS["igwn"], "--out", tmp_path / "two") == 0
    assert (tmp_path / "asked").read_text().split() == ["LOCAL_CREDMON_ISSUER", "SEC_CREDENTIAL_STORER"]
    program.write_text("#!/bin/sh\necho https://osdf.igwn.org/cit\n")
    monkeypatch.setattr(access_point, "monotonic", lambda: access_point.ANSWER_STANDS_S)
    assert access_point.token_issuer() == "access-point"
