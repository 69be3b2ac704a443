"""Planning and running as a user does, and a quicker way that keeps the jobs in this process."""

import json
import time
from contextlib import chdir
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

from grbcoh import cli
from grbcoh.runs.run_folder import RunFolder
from grbcoh_jobs import cli as job_cli
from grbcoh_jobs.strain.series import STRAIN_UNIT

# The nodes that only pages and alerts need.
PAGES = ("report", "follow_up", "verify", "preliminary", "alert")
PATIENCE_S, STAGED_GPS = 600, 1245000000


def settings(**values):
    """`settings(data__span_s=300)` is `--set data.span_s=300`."""
    return [word for key, value in values.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]


def grbcoh(*words):
    return cli.main([str(word) for word in words])


def plan(folder, *words):
    assert grbcoh("plan", "--out", folder, *words) == 0
    return Path(folder)


def run_here(folder, skip=PAGES, only=None):
    with chdir(folder):
        for node in (run := RunFolder.open(Path())).unfinished_nodes():
            is_needed = not node.only_if or run.deepens_at(node.only_if)
            if is_needed and (node.kind in only if only else node.kind not in skip):
                assert job_cli.main(node.arguments) == 0
    return Path(folder)


def run_without_pictures(folder):
    """To the end, for a test that reads the pages' words and numbers. Drawing is most of a report's time."""
    with mock.patch("matplotlib.figure.Figure.savefig"):
        return run_here(folder, skip=())


def wait_for(condition, explain=lambda: "", runs=1):
    deadline = time.monotonic() + PATIENCE_S * runs
    while not (found := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.3)
    return found


def read_json(folder, name):
    return json.loads((Path(folder) / name).read_text())


def read_arrays(folder, name):
    with h5py.File(Path(folder) / name) as file:
        return {key: dataset[()] for key, dataset in file.items()}


def background(folder):
    return read_arrays(folder, "results/background.h5")


def write_bank(path, mass1, mass2, **columns):
    with h5py.File(path, "w") as file:
        for name, values in {"mass1": mass1, "mass2": mass2, **columns}.items():
            file[name] = values
    return path


def write_gwosc(path, ifo, series, quality=None):
    with h5py.File(path, "w") as file:
        file["meta/Detector"] = ifo
        file["strain/Strain"] = series.samples * STRAIN_UNIT
        file["strain/Strain"].attrs.update(Xstart=series.start_gps, Xspacing=1 / series.rate_hz)
        if quality is not None:
            file["quality/simple/DQShortnames"] = np.array([b"DATA", b"CBC_CAT1"])
            file["quality/simple/DQmask"] = quality
    return path


# Each search node filters the data anew, so a run has several only where they matter.
ONE_SEARCH = "--bank-chunks", 1, "--slides-per-job", "all"
MANY_SEARCHES = "--bank-chunks", 2, "--slides-per-job", 1
# A posterior takes longer than a tiny run.
NO_POSTERIOR = settings(source__enabled="false")


def tiny_run(tmp_path, span_s=400):
    """Arguments for a run of a few seconds whose trials are mostly filled."""
    bank = write_bank(tmp_path / "tiny-bank.hdf", [4.0, 6.0, 9.0], [2.5, 2.0, 1.5])
    low = settings(search__coherent_threshold=4, search__single_threshold=2.3, data__span_s=span_s)
    return ["--grb", "100928A", "--bank", bank, *ONE_SEARCH, "--long-slides", 2, "--injections", 0, *low]


def staged_run(tmp_path, signal_snr=0):
    """Arguments for the `advanced` preset with a few short templates, of which one matches the signal."""
    bank = write_bank(tmp_path / "staged-bank.hdf", [5.9, 6, 6.1, 8, 9, 10], [2.5, 2.5, 2.5, 2, 1.8, 1.5])
    burst = "--preset", "advanced", "--time", STAGED_GPS, "--ra", 0, "--dec", 0, "--ifos", "H1", "L1"
    small = "--bank", bank, "--bank-chunks", 2, "--injections", 0, *NO_POSTERIOR
    check = settings(bank__verify_signals=10, bank__verify_precessing=0)
    signal = settings(simulation__signal_snr=signal_snr, simulation__signal_mass1=6, simulation__signal_mass2=2.5)
    return [*burst, *small, *check, *(signal if signal_snr else ())]


# It fills most trials of a staged run.
LOW_THRESHOLD = settings(search__coherent_threshold=4.5)
# For bursts of any name: a placed bank of a few short templates, on a short span.
QUICK = [
    *("--preset", "demo", "--ifos", "H1", "L1", "--injections", 0, "--long-slides", 0, "--bank-chunks", 1),
    *settings(
        bank__mass1_min=5.8, bank__mass1_max=6.2, bank__mass2_min=2.4, bank__mass2_max=2.6, bank__verify_signals=10
    ),
    *settings(data__span_s=260, search__coherent_threshold=4, search__single_threshold=2.3),
]
SITE_FLAGS = {
    "local": [],
    "cluster": ["--site", "cluster"],
    "igwn": [
        "--site",
        "igwn",
        *settings(site__accounting_group="ligo.dev.o4.cbc.grb", site__software_prefix="/cvmfs/a/env"),
    ],
    "ospool": ["--site", "ospool", *settings(site__project="GRB", site__container_image="osdf:///ospool/a/grbcoh.sif")],
}


def assert_same_results(folder, clean):
    assert background(clean)["trial_statistic"].any()
    assert np.array_equal(background(folder)["triggers"], background(clean)["triggers"])
    for name in "results/background.json", "results/sensitivity.json":
        assert read_json(folder, name) | {"run_id": ""} == read_json(clean, name) | {"run_id": ""}
    for name in (f"results/{path.name}" for path in Path(clean).glob("results/injections-*.h5")):
        assert np.array_equal(read_arrays(folder, name)["recovered"], read_arrays(clean, name)["recovered"])


def assert_refused(capsys, folder, words, status, cause):
    before = sorted(folder.parent.rglob("*"))
    assert grbcoh("plan", "--out", folder, *words) == status
    message = capsys.readouterr().err
    assert message.count("\n") == 1
    assert cause in message
    assert sorted(folder.parent.rglob("*")) == before
