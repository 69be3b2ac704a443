"""A command whose reader has left, as with `| head`, does its whole work and ends as it would have."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from grbcoh.backends.engines import sole_use
from support.runs import QUICK, plan

BURST = "--grb", "100928A"


@contextmanager
def unread_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        yield pipe


def ended(*words, output, errors=subprocess.PIPE, module="grbcoh", unbuffered="", **options):
    command, environment = [sys.executable, "-m", module, *map(str, words)], {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(command, stdout=output, stderr=errors, env=os.environ | environment, timeout=100, **options)
    return done.returncode, done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return plan(tmp_path_factory.mktemp("pipes") / "run", *BURST, *QUICK)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_help_and_failures_keep_their_status(tmp_path, unbuffered):
    with unread_pipe() as pipe:
        assert ended("plan", "--help", output=pipe, unbuffered=unbuffered) == (0, b"")
        assert ended("nonsense", output=pipe, errors=pipe, unbuffered=unbuffered) == (2, None)


def test_a_plan_is_made(tmp_path):
    with unread_pipe() as pipe:
        assert ended("plan", *BURST, *QUICK, "--out", tmp_path / "run", output=pipe) == (0, b"")
    assert (tmp_path / "run/grbcoh.dag").is_file()


def test_a_campaign_goes_on_after_its_first_line(tmp_path):
    (table := tmp_path / "bursts.csv").write_text("name,time,ra,dec\nA,969675607,223,-28\nB,969775607,223,-28\n")
    with unread_pipe() as pipe:
        assert ended("campaign", "--catalog", table, *QUICK, "--out", tmp_path / "all", output=pipe) == (0, b"")
    assert sorted(path.parent.name for path in tmp_path.glob("all/GRB*/plan.json")) == ["GRBA", "GRBB"]


def test_a_job_ends_well(folder):
    with unread_pipe() as pipe:
        assert ended("condition", "--ifo", "H1", module="grbcoh_jobs", output=pipe, cwd=folder) == (0, b"")
    assert (folder / "work/strain/H1.h5").is_file()


def test_watching_ends_with_the_watcher(folder):
    with unread_pipe() as pipe, sole_use(folder):
        assert ended("status", folder, "--watch", output=pipe) == (0, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="the system has no device that is always full")
def test_output_that_is_lost_to_a_full_disk_is_a_failure_told_once():
    with open("/dev/full", "w") as full:
        assert ended("--help", output=full) == (1, b"grbcoh: error: [Errno 28] No space left on device\n")
