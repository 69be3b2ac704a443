import os
import threading

import pytest

from grbcoh.listener.dispatch import Dispatcher
from support.runs import QUICK, grbcoh, read_json
from support.servers import Server


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Stands in for every service."""
    monkeypatch.setattr("grbcoh_jobs.strain.download.FIRST_PAUSE_S", 0.01)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Server() as started:
        for variable in "GWOSC_SERVER_URL", "GWDATAFIND_SERVER", "DEFAULT_SEGMENT_SERVER":
            monkeypatch.setenv(variable, started.url)
        threading.Thread(target=started.serve_forever, args=(0.02,), daemon=True).start()
        yield started
        started.shutdown()


@pytest.fixture
def listen(tmp_path, monkeypatch):
    """Each call drops notices for a new listener, which takes one step. Its runs only record starts and stops."""
    (tmp_path / "in").mkdir()
    active, starts, step = set(), [], Dispatcher.step
    monkeypatch.setattr(
        "grbcoh.backends.engines.submit_dag", lambda folder: (active.add(folder), starts.append(folder))
    )
    monkeypatch.setattr("grbcoh.backends.engines.stop", active.discard)
    monkeypatch.setattr("grbcoh.backends.engines.is_active", active.__contains__)
    monkeypatch.setattr(Dispatcher, "step", lambda self: step(self) and False)

    def dropped(*texts, words=()):
        for text in texts:
            (tmp_path / f"in/{len(os.listdir(tmp_path / 'in')):03d}").write_text(text)
        folders = "--folder", tmp_path / "in", "--out", tmp_path / "out"
        assert grbcoh("listen", *folders, "--submit", "--until-idle", *QUICK, *words) == 0
        return [entry["state"] for entry in read_json(tmp_path, "out/listener.json")["notices"]]

    dropped.active, dropped.starts = lambda: sorted(folder.name for folder in active), starts
    return dropped
