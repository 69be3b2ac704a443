"""The DAG on a real HTCondor pool. These fail, and are not skipped, where no pool can be had."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from runs import background, grbcoh, plan, read_json, tiny_run

pytestmark = pytest.mark.condor

POOL = Path(__file__).parents[1] / "tools" / "condor_pool.py"
PATIENCE_S = 420


@pytest.fixture(scope="module")
def pool():
    with tempfile.TemporaryDirectory(prefix="pool") as state:

        def command(*words, cwd=None):
            environment = {**os.environ, "GRBCOH_POOL_DIR": state}
            done = subprocess.run(
                [sys.executable, POOL, *words], cwd=cwd, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout + done.stderr

        try:
            command("start")
            yield command
        finally:
            command("stop")


def submit_and_wait(pool, folder, dag, cwd):
    """DAGMan's exit status."""
    log = folder / "grbcoh.dag.dagman.out"

    def endings():
        return re.findall(r"EXITING WITH STATUS (\d+)", log.read_text()) if log.exists() else []

    earlier, deadline = len(endings()), time.monotonic() + PATIENCE_S
    pool("run", "condor_submit_dag", dag, cwd=cwd)
    while len(endings()) == earlier or (folder / "grbcoh.dag.lock").exists():
        assert time.monotonic() < deadline, log.read_text()[-3000:]
        time.sleep(1)
    return int(endings()[-1])


def test_demo_under_dagman_equals_the_local_run(pool, tmp_path):
    """The folder is in the system's temp folder, where DAGMan would by default abort."""
    folder, local = (plan(tmp_path / name, "--grb", "100928A", "--preset", "demo") for name in ("condor", "local"))
    assert submit_and_wait(pool, folder, "grbcoh.dag", cwd=folder) == 0
    assert grbcoh("run", local) == 0
    assert background(local)["trial_statistic"].any()
    assert np.array_equal(background(folder)["triggers"], background(local)["triggers"])
    assert read_json(folder, "results/sensitivity.json") == read_json(local, "results/sensitivity.json")
    assert "box is closed" in (folder / "report/index.html").read_text()
    assert grbcoh("open-box", folder) == 0


def test_failed_node_gives_a_rescue_dag_that_redoes_nothing(pool, tmp_path):
    folder = plan(tmp_path / "run+1.0", *tiny_run(tmp_path), "--ifos", "H1", "L1", "--long-slides", 1, "--open-box")
    obstacle = folder / "work/search/slide-001/chunk-001.h5"
    obstacle.mkdir(parents=True)

    assert submit_and_wait(pool, folder, "run+1.0/grbcoh.dag", cwd=tmp_path) == 1
    rescue = (folder / "grbcoh.dag.rescue001").read_text()
    assert "DONE merge_slide000" in rescue
    assert "DONE search_slide001_chunk001" not in rescue
    assert "chunk-001.h5" in (folder / "logs/search_slide001_chunk001.error").read_text()
    finished = {path: path.stat().st_mtime_ns for path in folder.rglob("*.h5") if path.is_file()}

    obstacle.rmdir()
    assert submit_and_wait(pool, folder, "run+1.0/grbcoh.dag", cwd=tmp_path) == 0
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert read_json(folder, "results/open-box.json")["trials"] == read_json(folder, "plan.json")["trials"]["total"]
