"""GWOSC, data-find and the segment database, as loopback servers that follow their clients' documented replies."""

import json
import threading
import time
from contextlib import chdir, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from test_data import BURST, T, noise

from benchmarks.peers import write_frames
from grbcoh_jobs import cli as job_cli
from grbcoh_jobs.cli import KINDS
from runs import (
    SITE_FLAGS,
    assert_refused,
    background,
    grbcoh,
    plan,
    read_json,
    run_here,
    settings,
    tiny_run,
    write_gwosc,
)

PIECES = (-200, 0), (0, 200)


class Handler(BaseHTTPRequestHandler):
    """``server.replies`` maps a path to bytes or JSON; ``server.faults`` lists what goes wrong first, by path."""

    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        query = {key: values[0] for key, values in parse_qs(url.query).items()}
        server.requests.append((self.path, self.headers["Range"]))
        fault = next((faults.pop(0) for part, faults in server.faults.items() if part in url.path and faults), None)
        body = server.replies.get(
            url.path + query.get("detector", ""), server.empty if "strain-files" in url.path else None
        )
        status = fault if isinstance(fault, int) else 404 if body is None else 206 if self.headers["Range"] else 200
        if isinstance(body, list) and "/api/v2/" in url.path:  # one item to a page
            page = int(query.get("page", 1))
            following = f"{server.url}{self.path.partition('&page=')[0]}&page={page + 1}" if page < len(body) else None
            body = {"num_pages": max(len(body), 1), "next": following, "results": body[page - 1 : page]}
        body = b"<html>" if fault == "garbage" else body if isinstance(body, bytes) else json.dumps(body).encode()
        body = body[int((self.headers["Range"] or "=0-").partition("=")[2][:-1]) :]
        time.sleep(fault == "slow")
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setattr("grbcoh_jobs.strain.download.FIRST_PAUSE_S", 0.01)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as started:
        started.url, started.replies, started.faults, started.requests, started.empty = (
            f"http://127.0.0.1:{started.server_port}",
            {},
            {},
            [],
            [],
        )
        for variable in "GWOSC_SERVER_URL", "GWDATAFIND_SERVER", "DEFAULT_SEGMENT_SERVER":
            monkeypatch.setenv(variable, started.url)
        threading.Thread(target=started.serve_forever, args=(0.02,), daemon=True).start()
        yield started
        started.shutdown()


def stock_gwosc(server, tmp_path):
    files = []
    for ifo in "H1", "L1":
        own = [
            write_gwosc(tmp_path / f"{ifo[0]}-{ifo}_GWOSC-{T + a}-{b - a}.hdf5", ifo, noise(ifo, a, b))
            for a, b in PIECES
        ]
        server.replies |= {f"/archive/{path.name}": path.read_bytes() for path in own}
        server.replies[f"/api/v2/strain-files{ifo}"] = [
            {"hdf5_url": f"{server.url}/archive/{path.name}"} for path in own
        ]
        flags = {"DATA": [(-900, 900)], "CBC_CAT1": [(-900, -500), (-180, 900)], "CBC_CAT2": [(-900, 100), (110, 900)]}
        for flag, passing in flags.items():
            server.replies[f"/api/v2/timelines/{ifo}_{flag}/segments"] = [
                {"start": T + a, "stop": T + b} for a, b in passing
            ]
        files += own
    return files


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
    run_here(plan(tmp_path / "again", *words, "--data", "gwosc"))
    assert not any("archive" in path for path, _ in server.requests)


def test_a_download_that_is_no_strain_fails_and_is_not_kept(server, tmp_path, capsys):
    stock_gwosc(server, tmp_path)
    server.faults = {"archive/H": ["garbage"]}
    assert grbcoh("run", plan(tmp_path / "run", *tiny_run(tmp_path), "--data", "gwosc")) == 1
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


def stock_datafind(server, url_type, urls):
    for ifo, listed in urls.items():
        server.replies[f"/api/v1/gwf/{ifo[0]}/{ifo}_SIM/{T - 400},{T + 400}/{url_type}.json"] = listed
    return ["--data", "datafind", *settings(services__frame_types='{H1="H1_SIM", L1="L1_SIM"}', data__span_s=400)]


def test_datafind_with_the_segment_database(server, tmp_path, capsys):
    frames = write_frames(tmp_path, {ifo: noise(ifo, -200, 200) for ifo in ("H1", "L1")})
    named = [path.rename(path.with_name(f"{path.stem[0]}-SIM-{T - 200}-400.gwf")) for path in frames]
    words = stock_datafind(
        server, "file", {ifo: [f"file://localhost{path}"] for ifo, path in zip(("H1", "L1"), named, strict=True)}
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
def test_osdf_frames_are_left_to_htcondor(server, tmp_path, capsys, issuer, scheme, service):
    urls = {ifo: [f"osdf:///igwn/ligo/{ifo[0]}-SIM-{T - 200}-400.gwf"] for ifo in ("H1", "L1")}
    words = [*BURST, *stock_datafind(server, "osdf", urls), *SITE_FLAGS["igwn"], *settings(site__token_issuer=issuer)]
    assert_refused(capsys, tmp_path / "run", words, 2, "data.channels.H1")
    words += settings(data__channels='{H1="SIM", L1="L1:SIM"}')
    assert_refused(capsys, tmp_path / "run", [*words, *settings(site__transfer_files="false")], 2, "file transfer")
    folder = plan(tmp_path / "run", *tiny_run(tmp_path), *words)
    assert f'node_inputs="analysis.json,{scheme}:///igwn/ligo/H-SIM' in (folder / "grbcoh.dag").read_text()
    assert f"use_oauth_services = {service}\n" in (folder / "submit/condition.submit").read_text()
    assert "oauth" not in (folder / "submit/search.submit").read_text()
    for path in write_frames(
        folder, {ifo: noise(ifo, -200, 200) for ifo in ("H1", "L1")}
    ):  # as HTCondor would leave them
        path.rename(path.with_name(urls[path.stem][0].rpartition("/")[2]))
    assert background(run_here(folder))["trial_statistic"].any()
