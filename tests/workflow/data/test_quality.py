"""Quality flags of every run and from every source, gated vetoes, throttling, and strain as other tools save it."""

import os
import shutil
import subprocess
import sys
import time
from email.utils import formatdate

import h5py
import lal
import lalframe
import numpy as np
import pytest

from grbcoh.data.segment_files import by_detector
from grbcoh_jobs.strain.series import STRAIN_UNIT
from support.quality_flags import BURSTS, definer, masks_of, stock_run, write_record
from support.runs import (
    assert_refused,
    background,
    plan,
    read_arrays,
    read_json,
    run_here,
    settings,
    tiny_run,
    write_bank,
    write_gwosc,
)
from support.servers import Handler
from support.strain_files import BURST, T, listed, noise


def assert_flags_applied(folder, gps):
    timeline = read_json(folder, "analysis.json")["timeline"]
    assert (timeline["start_gps"] - gps, timeline["end_gps"] - gps) == (-180, 200)
    assert {ifo: (np.array(times) - gps).tolist() for ifo, times in timeline["vetoes"].items()} == {
        ifo: [[-120, -100], [100, 110]] for ifo in ("H1", "L1")
    }


@pytest.fixture
def throttling(monkeypatch):
    """After a quota of requests, 429 with the wait in seconds or as a date. Sleep is only counted."""
    clock = {"now_s": 0, "opens_s": 0, "left": 3, "refused": 0, "early": 0}
    serve = Handler.do_GET

    def do_get(handler):
        if not clock["left"]:
            clock.update(left=3, opens_s=clock["now_s"] + 40, early=clock["early"] - 1)
        if (wait_s := clock["opens_s"] - clock["now_s"]) <= 0:
            clock["left"] -= 1
            return serve(handler)
        clock.update(refused=clock["refused"] + 1, early=clock["early"] + 1)
        handler.send_response(429)
        handler.send_header(
            "Retry-After", str(wait_s) if clock["refused"] % 2 else formatdate(time.time() + wait_s + 1, usegmt=True)
        )
        handler.send_header("Content-Length", "0")
        return handler.end_headers()

    monkeypatch.setattr(Handler, "do_GET", do_get)
    monkeypatch.setattr("grbcoh_jobs.strain.download.sleep", lambda s: clock.update(now_s=clock["now_s"] + round(s)))
    return clock


@pytest.mark.parametrize("run", BURSTS)
def test_each_runs_open_data_through_a_throttling_gwosc(server, throttling, tmp_path, run):
    stock_run(server, tmp_path, run)
    name, gps = BURSTS[run]
    folder = run_here(plan(tmp_path / "run", *tiny_run(tmp_path), "--grb", name, "--data", "gwosc", "--open-box"))
    assert_flags_applied(folder, gps)
    assert throttling["now_s"] > 200
    assert throttling["early"] == 0
    triggers = background(folder)["triggers"]
    arrivals_s = triggers["arrival_gps"][triggers["reweighted_snr"] > 0] - gps
    assert len(arrivals_s) > 100
    assert not np.any((np.abs(arrivals_s + 110) < 10) | (np.abs(arrivals_s - 105) < 5))
    warnings = " ".join(read_json(folder, "results/open-box.json")["warnings"])
    assert ("observing in VSR3, but its data of that time are not public" in warnings) == (run == "S6")
    assert "HW_INJ" not in warnings


def test_throttling_without_end_names_the_setting(server, throttling, tmp_path, capsys):
    words = [*BURST, "--data", "gwosc", *settings(services__throttle_patience_s=30)]
    assert_refused(capsys, tmp_path / "run", words, 1, "raise services.throttle_patience_s")


@pytest.mark.parametrize("run", BURSTS)
def test_files_flags_are_read_by_their_own_names(tmp_path, run):
    words = (
        "--grb",
        BURSTS[run][0],
        "--preset",
        "demo",
        "--strain",
        *(write_record(tmp_path, ifo, run)[0] for ifo in ("H1", "L1")),
    )
    assert_flags_applied(plan(tmp_path / "run", *words), BURSTS[run][1])
    asked = read_json(plan(tmp_path / "run", *words, *settings(data__veto_flags='["hw_cbc", "NOPE"]')), "analysis.json")
    assert np.subtract(asked["timeline"]["vetoes"]["L1"], BURSTS[run][1]).tolist() == [[-120, -100]]
    assert [warning for warning in asked["warnings"] if "NOPE" in warning] == [
        "H1's and L1's strain files have no quality flag NOPE, so none of these is applied"
    ]


def test_frames_and_hdf5_of_one_record_give_one_plan(tmp_path):
    for ifo in "H1", "L1":
        path, series = write_record(tmp_path, ifo, "O2")
        frame = lalframe.FrameNew(series.start_gps, 400, "GWOSC", 0, 0, 0)
        parts = (
            ("STRAIN", "REAL8", series.samples * STRAIN_UNIT),
            *zip(("DQMASK", "INJMASK"), ("INT4", "UINT4"), masks_of("O2"), strict=True),
        )
        for name, kind, values in parts:
            channel = getattr(lal, f"Create{kind}TimeSeries")(
                f"{ifo}:GWOSC-4KHZ_R1_{name}",
                series.start_gps,
                0,
                400 / len(values),
                lal.DimensionlessUnit,
                len(values),
            )
            channel.data.data[:] = values
            getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, channel)
        lalframe.FrameWrite(frame, str(path.with_suffix(".gwf")))
    folders = [
        plan(tmp_path / kind, "--grb", "170817A", "--preset", "demo", "--strain", *tmp_path.glob(f"*.{kind}"))
        for kind in ("gwf", "hdf5")
    ]
    frames, hdf5 = (read_json(folder, "analysis.json") | {"run_id": "", "strain_files": ""} for folder in folders)
    assert frames == hdf5
    assert_flags_applied(folders[0], BURSTS["O2"][1])


def test_real_frames_name_their_own_bits(samples, tmp_path, capsys):
    words = (
        "--time",
        1126259463,
        "--ra",
        112.5,
        "--dec",
        -72.7,
        "--allow-short-data",
        *settings(data__veto_flags='["NO_CW_HW_INJ"]'),
    )
    for kind in "gwf", "hdf5":
        files = (samples / "strain/GW150914").glob(f"L*.{kind}")
        assert_refused(
            capsys, tmp_path / "run", [*words, "--strain", *files], 3, "vetoed in L1 (it fails NO_CW_HW_INJ)"
        )


@pytest.mark.parametrize(("bit", "mask", "is_gated"), [(2, "simple/DQmask", True), (0, "injections/Injmask", False)])
def test_a_failed_cat2_second_is_gated_and_an_injection_is_not(tmp_path, bit, mask, is_gated):
    files, gps = [write_record(tmp_path, ifo, "O2")[0] for ifo in ("H1", "L1")], BURSTS["O2"][1]
    with h5py.File(files[1], "r+") as file:
        file[f"quality/{mask}"][197] -= 1 << bit
    analysis = read_json(plan(tmp_path / "run", "--grb", "170817A", "--strain", *files), "analysis.json")
    assert analysis["ifos"] == ["H1", "L1"]
    assert analysis["timeline"]["gates"]["L1"] == [[gps - 3, gps - 2]] * is_gated


def test_a_short_veto_is_gated_though_another_detector_is_out_for_long(tmp_path):
    vetoes = listed(tmp_path, "vetoes", f"L1 {T - 2} {T - 1}\nV1 {T - 50} {T + 50}")
    assert read_json(plan(tmp_path / "run", *BURST, "--vetoes", vetoes), "plan.json")["ifos"] == ["H1", "L1"]


def test_a_veto_definer_through_the_segment_database(server, tmp_path):
    rows = {
        "H1/BROKEN/1": ('1,"a, b",0,"BROKEN",1,-10,0,"H1",0', [[T + 160, T + 170]]),
        "L1/LOUD/2": (f'2,,4,"LOUD",2,-1,{T},"L1",{T + 92}', [[T - 90, T - 89], [T + 70, T + 71], [T + 90, T + 91]]),
        "L1/INJECTION/1": ('3,,0,"INJECTION",1,0,0,"L1",0', [[T - 130, T - 120]]),
        "L1/MILD/1": ('4,,0,"MILD",1,0,0,"L1",0', [[T - 150, T - 140]]),
        "L1/OLD/1": (f'2,,0,"OLD",1,0,0,"L1",{T - 9000}', []),
    }
    server.replies |= {
        f"/dq/{flag}": {"known": [[T - 999, T + 999]], "active": active} for flag, (_, active) in rows.items()
    }
    path = definer(tmp_path, *(row for row, _ in rows.values()))
    analysis = read_json(plan(tmp_path / "run", *BURST, "--vetoes", path, *settings(data__span_s=400)), "analysis.json")
    assert analysis["timeline"]["end_gps"] == T + 150
    assert np.subtract(analysis["timeline"]["vetoes"]["L1"], T).tolist() == [[-130, -120], [69, 75], [89, 92]]
    assert "definer.xml is applied with 3 of its flags, but not the 1 outside" in " ".join(analysis["notes"])
    assert analysis["warnings"][0] == "the veto definer definer.xml has no flag for V1 at this time"
    assert not any("OLD" in path or "MILD" in path for path, _ in server.requests)


def test_the_librarys_own_segment_server_is_never_taken_for_the_users(server, tmp_path):
    """In a process of its own, since the library sets its default as it is first imported."""
    server.replies["/dq/L1/A/1"] = {"known": [], "active": []}
    words = ["plan", *BURST, "--out", str(tmp_path / "run"), *settings(services__veto_flags='["L1:A:1"]')]
    code = "import socket; from grbcoh.cli import main; "
    code += (
        f"main({words + settings(services__segment_server=server.url)}); socket.socket.connect = None; main({words})"
    )
    environment = {key: value for key, value in os.environ.items() if key != "DEFAULT_SEGMENT_SERVER"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert "Submit it" in printed.stdout
    assert "no server is named for the flag L1:A:1" in printed.stderr


def test_strain_from_gwpy_pycbc_and_frame_lists_gives_one_result(tmp_path):
    from pycbc.types import TimeSeries

    from benchmarks.peers import write_frames

    strain = {ifo: noise(ifo, -151, 150) for ifo in ("H1", "L1")}
    for name in "pycbc", "frames":
        (tmp_path / name).mkdir()
    with h5py.File(
        tmp_path / "gwpy.h5", "w", userblock_size=512
    ) as file:  # both detectors, from the middle of a second
        for ifo, series in strain.items():
            file[f"data/{ifo}:STRAIN"] = series.samples[2048:] * STRAIN_UNIT
            file[f"data/{ifo}:STRAIN"].attrs.update(
                x0=series.start_gps + 0.5, dx=1 / 4096, xunit="s", name=f"{ifo}:STRAIN"
            )
    strain = {ifo: series.between(T - 150, T + 150) for ifo, series in strain.items()}
    for ifo, series in strain.items():
        TimeSeries(series.samples * STRAIN_UNIT, 1 / 4096, epoch=series.start_gps).save(
            str(tmp_path / f"pycbc/{ifo}-STRAIN.hdf")
        )
    write_bank(tmp_path / "pycbc/bank.hdf", [1.4], [1.4])
    listed(tmp_path, "pycbc/README", "Mine.")
    listed(
        tmp_path,
        "frames/day.ffl",
        "".join(
            f"{path.name}\t{T - 150}.000000 300.000000 0 0\n" for path in write_frames(tmp_path / "frames", strain)
        ),
    )
    sources = {
        "gwosc": [write_gwosc(tmp_path / f"{ifo}.hdf5", ifo, series) for ifo, series in strain.items()],
        "gwpy": [tmp_path / "gwpy.h5"],
        "pycbc": [tmp_path / "pycbc"],
        "ffl": [listed(tmp_path, "all.ffl", f"frames/day.ffl {T - 150} 300\nabsent.gwf {T + 9000} 300 0 0")],
    }
    runs = {
        name: run_here(plan(tmp_path / f"run-{name}", *tiny_run(tmp_path), "--strain", *paths), only=["condition"])
        for name, paths in sources.items()
    }
    expected = read_arrays(runs["gwosc"], "work/strain/L1.h5")["strain"]
    assert expected.any()
    assert all(np.array_equal(read_arrays(folder, "work/strain/L1.h5")["strain"], expected) for folder in runs.values())
    assert "passed over, as no strain files: README, bank.hdf" in read_json(runs["pycbc"], "analysis.json")["notes"]


def test_strain_that_would_be_misread_is_refused(tmp_path, capsys):
    from pycbc import DYN_RANGE_FAC
    from pycbc.types import TimeSeries

    (folder := tmp_path / "in").mkdir()
    words, series = (
        [*BURST, "--strain", folder],
        TimeSeries(noise("H1", -9, 9).samples * STRAIN_UNIT, 1 / 4096, epoch=T - 9),
    )
    series.save(str(folder / "strain.hdf"))
    assert_refused(capsys, tmp_path / "run", words, 2, "rename it like H1-strain.hdf")
    shutil.move(folder / "strain.hdf", folder / "H1.hdf")
    (series * DYN_RANGE_FAC).save(str(folder / "L1.hdf"))
    assert_refused(capsys, tmp_path / "run", words, 2, "dynamic range factor")
    (folder / "L1.hdf").write_bytes((folder / "H1.hdf").read_bytes()[:9000])
    assert_refused(capsys, tmp_path / "run", words, 2, "L1.hdf (it is cut short or damaged)")


@pytest.mark.parametrize(
    "text",
    [
        f"start,end,reason\n{T},{T + 9},60",
        f"reason;end;start\nwind, high;{T + 9};{T}",
        f"{T} {T + 9} loud, at 60 Hz",
        f"{T}\t{T + 9}\tcafé outside",
        f'"scattered light",{T},{T + 9}',
        f"L1 {T} {T + 9}\nH1 {T + 20} {T + 30}",
        f"ifo,start,end\nH1,{T + 20},{T + 30}\nl1,{T},{T + 9}",
    ],
)
def test_lists_with_a_column_of_text(tmp_path, text):
    (tmp_path / "list").write_text(text, encoding="latin-1")
    assert by_detector([str(tmp_path / "list")], "veto")[0]["L1"] == [(T, T + 9)]
