"""Stopping a DAGMan that is about to end by itself."""

import os

import pytest

from grbcoh.backends import engines
from grbcoh.backends.layout import DAGMAN_LOG
from grbcoh_jobs.errors import GrbcohError

# HTCondor 23.9's words, with which it exits 1.
REFUSAL = "Couldn't find/remove all jobs in cluster 22"
RUNNING = "001 (022.000.000) 2026-01-05 09:58:34 Job executing on host: <127.0.0.1:37829>\n...\n"
ENDED = "005 (022.000.000) 2026-01-05 09:58:47 Job terminated.\n\t(1) Normal termination (return value 1)\n...\n"


def refuse_removal(folder, monkeypatch, logged_meanwhile):
    (folder / DAGMAN_LOG).write_text(RUNNING)
    (program := folder / "condor_rm").write_text(
        f"#!/bin/sh\nprintf '{logged_meanwhile}' >> {DAGMAN_LOG}\necho \"{REFUSAL}\" >&2\nexit 1\n"
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


def test_a_dagman_that_ends_while_it_is_removed_has_stopped(tmp_path, monkeypatch):
    refuse_removal(tmp_path, monkeypatch, ENDED)
    assert engines.is_active(tmp_path)
    engines.stop(tmp_path)
    assert not engines.is_active(tmp_path)


def test_a_dagman_that_cannot_be_removed_is_an_error(tmp_path, monkeypatch):
    refuse_removal(tmp_path, monkeypatch, "")
    with pytest.raises(GrbcohError, match=REFUSAL):
        engines.stop(tmp_path)
