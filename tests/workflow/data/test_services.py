"""GWOSC, data-find and the segment database, as loopback servers that follow their clients' documented replies."""

from contextlib import chdir

import numpy as np
import pytest

from benchmarks.peers import write_frames
from grbcoh_jobs import cli as job_cli
from grbcoh_jobs.cli import KINDS
from support.runs import (
    SITE_FLAGS,
    assert_refused,
    background,
    grbcoh,
    plan,
    read_json,
    run_here,
    settings,
    tiny_run,
)
from support.servers import stock_datafind, stock_gwosc
from support.strain_files import BURST, T, noise


def test_gwosc_downloads_resume_are_cached_and_equal_the_files(server, tmp_path, capsys):
    files, words = (
        stock_gwosc(server, tmp_path),
        [*tiny_run(tmp_path), "--long-slides", 0, *settings(services__timeout_s=0.5)],
    )
    server.faults = {"strain-files": [503, "slow"], "archive/L": ["cut", 500, "cut"]}
    folder = plan(tmp_path / "run", *words, "--data", "gwosc")
    assert "V1 has no science data" in (printed := capsys.readouterr().out)
    assert "GWOSC lists no time for H1_NO_CBC_HW_INJ" in printed
    assert not any("archive" in path for path, _ in server.requests)
    assert "universe = local" in (folder / "submit/fetch.submit").read_text()
    run_here(folder)
    assert len({held for _, held in server.requests}) == 3

    (tmp_path / "science").write_text(f"{T - 180} {T + 900}")
    (tmp_path / "vetoes").write_text(f"{T + 100} {T + 110}")
    local = run_here(
        plan(
            tmp_path / "local",
            *words,
            "--strain",
            *files,
            "--segments",
            tmp_path / "science",
            "--vetoes",
            tmp_path / "vetoes",
        )
    )
    assert np.array_equal(background(folder)["triggers"], background(local)["triggers"])
    assert not read_json(folder, "results/background.json")["simulated"]
    server.requests.clear()
    run_here(plan(tmp_path / "again", *words, "--data", "gwosc"), only=["fetch"])
    assert not any("archive" in path for path, _ in server.requests)


def test_a_download_that_is_no_strain_fails_and_is_not_kept(server, tmp_path, capsys):
    stock_gwosc(server, tmp_path)
    server.faults = {"archive/H": ["garbage"]}
    assert grbcoh("run", plan(tmp_path / "run", *tiny_run(tmp_path), "--long-slides", 0, "--data", "gwosc")) == 1
    assert "the download is not whole" in capsys.readouterr().err
    assert len(list((tmp_path / "cache").rglob("*.hdf5"))) == 3
    run_here(tmp_path / "run")


def test_a_download_that_is_cut_short_in_the_cache_is_fetched_again(server, tmp_path, capsys):
    stock_gwosc(server, tmp_path)
    folder = run_here(plan(tmp_path / "run", *tiny_run(tmp_path), "--data", "gwosc"), skip=set(KINDS) - {"fetch"})
    cached = min((tmp_path / "cache").rglob("H-*.hdf5"))
    cached.write_bytes((whole := cached.read_bytes())[: len(whole) // 2])
    with chdir(folder):
        assert job_cli.main(["condition", "--ifo", "H1"]) != 0
    assert "`grbcoh resubmit` fetches it again" in capsys.readouterr().err
    assert grbcoh("resubmit", folder, "--engine", "none") == 0
    run_here(folder, skip=set(KINDS) - {"fetch", "condition"})
    assert cached.read_bytes() == whole


@pytest.mark.parametrize(
    ("faults", "status", "cause"),
    [([], 3, "no science data"), ([500] * 5, 1, "500"), ([403], 1, "403"), (["garbage"] * 5, 1, "127.0.0.1")],
)
def test_an_empty_or_failing_gwosc_never_gives_simulated_data(server, tmp_path, capsys, faults, status, cause):
    server.faults = {"strain-files": [*faults]}
    assert_refused(capsys, tmp_path / "run", [*BURST, "--data", "gwosc"], status, cause)


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    written = write_frames(tmp_path_factory.mktemp("frames"), {ifo: noise(ifo, -200, 200) for ifo in ("H1", "L1")})
    return [path.rename(path.with_name(f"{path.stem[0]}-SIM-{T - 200}-400.gwf")) for path in written]


def test_datafind_with_the_segment_database(server, frames, tmp_path, capsys):
    words = stock_datafind(
        server, "file", {ifo: [f"file://localhost{path}"] for ifo, path in zip(("H1", "L1"), frames, strict=True)}
    )
    server.replies["/dq/H1/READY/1"] = {"known": [[T - 400, T + 400]], "active": [[T - 150, T + 400]]}
    server.replies["/dq/L1/LOUD/2"] = {"known": [[T - 100, T + 400]], "active": [[T + 70, T + 75]]}
    words += settings(services__science_flags='["H1:READY:1"]', services__veto_flags='["L1:LOUD:2"]')
    server.faults = {"/gwf/": [502]}
    timeline = read_json(plan(tmp_path / "run", *BURST, *words), "analysis.json")["timeline"]
    assert (timeline["start_gps"], timeline["end_gps"], timeline["vetoes"]["L1"]) == (
        T - 150,
        T + 200,
        [[T + 70, T + 75]],
    )
    assert "L1:LOUD:2 is unknown for 100 s" in capsys.readouterr().out
    server.faults = {"/dq/": [401]}
    assert_refused(capsys, tmp_path / "other", [*BURST, *words], 1, "401")
    assert_refused(
        capsys,
        tmp_path / "other",
        [*BURST, *stock_datafind(server, "file", {"H1": [], "L1": []})],
        3,
        "no science data",
    )
    assert_refused(capsys, tmp_path / "other", [*BURST, "--data", "datafind"], 2, "frame type")


@pytest.mark.parametrize(
    ("issuer", "scheme", "service"), [("vault", "igwn+osdf", "igwn"), ("access-point", "osdf", "scitokens")]
)
def test_osdf_frames_are_left_to_htcondor(server, frames, tmp_path, capsys, issuer, scheme, service):
    urls = {ifo: [f"osdf:///igwn/ligo/{ifo[0]}-SIM-{T - 200}-400.gwf"] for ifo in ("H1", "L1")}
    words = [*BURST, *stock_datafind(server, "osdf", urls), *SITE_FLAGS["igwn"], *settings(site__token_issuer=issuer)]
    assert_refused(capsys, tmp_path / "run", words, 2, "data.channels.H1")
    words += settings(data__channels='{H1="SIM", L1="L1:SIM"}')
    assert_refused(capsys, tmp_path / "run", [*words, *settings(site__transfer_files="false")], 2, "file transfer")
    folder = plan(tmp_path / "run", *tiny_run(tmp_path), "--long-slides", 0, *words)
    assert f'node_inputs="analysis.json,{scheme}:///igwn/ligo/H-SIM' in (folder / "grbcoh.dag").read_text()
    assert f"use_oauth_services = {service}\n" in (folder / "submit/condition.submit").read_text()
    assert "oauth" not in (folder / "submit/search.submit").read_text()
    for path in frames:  # as HTCondor would leave them
        (folder / path.name).hardlink_to(path)
    assert background(run_here(folder))["trial_statistic"].any()
