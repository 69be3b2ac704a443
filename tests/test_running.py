"""grbcoh run and open-box, the jobs' files, and the report."""

import shutil
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np
import pytest
from runs import background, grbcoh, plan, read_json, run_here, settings, tiny_run, write_bank, write_gwosc
from scenes import GPS, Scene

from grbcoh.backends.engines import sole_use
from grbcoh.run_folder import RunFolder
from grbcoh_jobs import cli as job_cli

SET = "injections__sets__bns__"
SIGNAL_GPS = GPS - 2.5


@pytest.fixture(scope="module")
def closed(tmp_path_factory):
    """A finished run with a loud on-source signal, and a few injections that its bank matches."""
    folder = tmp_path_factory.mktemp("closed")
    binary = {
        f"{SET}{body}": f"{{mass_mean={mass}, mass_sigma=0, mass_max=9, spin_max=0}}"
        for body, mass in (("primary", 4), ("secondary", 2.5))
    }
    signal = settings(
        simulation__signal_snr=40,
        simulation__signal_mass1=4,
        simulation__signal_mass2=2.5,
        simulation__signal_lead_s=2.5,
    )
    extra = settings(**binary, **{f"{SET}count": 40}, injections__per_job=20, injections__sets__nsbh__count=0)
    assert grbcoh("run", plan(folder / "run", *tiny_run(folder), *signal, *extra)) == 0
    return folder / "run"


@pytest.fixture
def copy(closed, tmp_path):
    return shutil.copytree(closed, tmp_path / "run")


def modification_times(folder):
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in folder.rglob("*.h5")}


def test_results_hold_what_was_planned(closed):
    counts = read_json(closed, "results/background.json")["trials"]
    assert counts == read_json(closed, "plan.json")["trials"]
    assert (
        len(background(closed)["trial_statistic"]) == counts["total"] > counts["short_slides"] > counts["zero_lag"] > 0
    )
    for path in (closed / "results").iterdir():
        header = dict(h5py.File(path).attrs) if path.suffix == ".h5" else read_json(closed, path)
        assert (header["format_version"], header["simulated"], header["data"]) == (1, True, "SIMULATED")
    assert "SIMULATED" in (closed / "report/index.html").read_text()


def test_the_box_stays_closed_until_it_is_opened(copy, capsys):
    def shows_event():
        readable = [
            path for name in ("results", "report", "logs") for path in (copy / name).iterdir() if path.suffix != ".h5"
        ]
        return any(
            str(int(SIGNAL_GPS)) in text for text in (capsys.readouterr().out, *(path.read_text() for path in readable))
        )

    assert grbcoh("run", copy) == 0
    assert not shows_event()
    assert not (copy / "results/open-box.json").exists()
    assert grbcoh("open-box", copy) == 0
    assert shows_event()
    result = read_json(copy, "results/open-box.json")
    assert result["event"]["gps"] == pytest.approx(SIGNAL_GPS, abs=0.02, rel=0)
    assert result["p_value"] == 1 / len(background(copy)["trial_statistic"])
    assert result["p_is_upper_limit"]
    assert set(result["exclusion_mpc"]["bns"]) == {"50", "90"}
    assert f"{result['event']['coherent_snr']:.2f}" in (copy / "report/index.html").read_text()
    opened = read_json(copy, "plan.json")["box_opened_utc"]
    assert grbcoh("open-box", copy) == 0
    assert opened and read_json(copy, "plan.json")["box_opened_utc"] == opened


def test_each_job_needs_only_its_declared_inputs_and_gives_the_same_again(closed, tmp_path):
    """This also shows that no closed-box node reads the sealed files, and that shared passes change nothing."""
    graph = RunFolder.open(closed).graph
    assert not any("sealed" in name for node in graph.nodes for name in node.inputs)
    for node in {node.kind: node for node in graph.nodes}.values():
        sandbox = tmp_path / node.name
        for name in "analysis.json", *node.inputs:
            (sandbox / name).parent.mkdir(parents=True, exist_ok=True)
            (sandbox / name).symlink_to(closed / name)
        with chdir(sandbox):
            assert job_cli.main(node.arguments) == 0
            made = {str(path) for path in Path().rglob("*") if path.is_file() and not path.is_symlink()}
        assert made == set(node.outputs)
        for name in made:
            assert (sandbox / name).read_bytes() == (closed / name).read_bytes(), name


def test_run_resumes_and_redoes_only_what_is_missing(copy, closed):
    (copy / "work/search/slide-002/chunk-001.h5").unlink()
    before = modification_times(copy)
    assert grbcoh("open-box", copy) == 2
    assert grbcoh("run", copy) == 0
    redone = {name for name, time in modification_times(copy).items() if before.get(name) != time}
    assert redone == {
        "work/search/slide-002/chunk-001.h5",
        "work/merged/slide-002.h5",
        "results/background.h5",
        "results/injections-bns.h5",
    }
    assert np.array_equal(background(copy)["triggers"], background(closed)["triggers"])


@pytest.mark.parametrize("damage", ["truncated", "flipped", "swapped", "foreign"])
def test_a_bad_partial_result_stops_the_merge(copy, capsys, damage):
    victim = copy / "work/search/slide-001/chunk-000.h5"
    content = victim.read_bytes()
    if damage == "foreign":
        with h5py.File(victim, "r+") as file:
            file.attrs["run_id"] = "another"
    else:
        with h5py.File(victim) as file:
            at = file["triggers"].id.get_chunk_info(0).byte_offset
        flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
        victim.write_bytes(
            {"truncated": content[:2000], "flipped": flipped, "swapped": victim.with_name("chunk-001.h5").read_bytes()}[
                damage
            ]
        )
    (copy / "work/merged/slide-001.h5").unlink()
    assert grbcoh("run", copy) == 1
    assert "merge_slide001 failed: work/search/slide-001/chunk-000.h5" in capsys.readouterr().err
    assert not (copy / "work/merged/slide-001.h5").exists()


def test_one_engine_at_a_time(copy, capsys):
    with sole_use(copy):
        assert grbcoh("run", copy) == 2
    (copy / "grbcoh.dag.lock").touch()
    assert grbcoh("run", copy) == 2
    assert "DAGMan is running" in capsys.readouterr().err
    assert grbcoh("run", copy / "work") == 2


def test_empty_on_source_has_p_value_one_and_no_distances(tmp_path):
    words = *tiny_run(tmp_path), "--injections", 2, "--open-box", *settings(search__coherent_threshold=500)
    result = read_json(run_here(plan(tmp_path / "run", *words), skip=()), "results/open-box.json")
    assert (result["event"], result["p_value"], result["p_is_upper_limit"]) == (None, 1, False)
    assert result["exclusion_mpc"] == {name: {"50": None, "90": None} for name in ("bns", "nsbh")}
    assert "not determined" in (tmp_path / "run/report/index.html").read_text()


def test_nan_in_strain_is_named(tmp_path, capsys):
    scene = Scene(("H1", "L1"), 40)
    scene.raw[1].samples[20 * 4096] = np.nan
    files = [write_gwosc(tmp_path / f"{ifo}.hdf5", ifo, raw) for ifo, raw in zip(scene.ifos, scene.raw, strict=True)]
    words = (
        "--grb",
        "100928A",
        "--strain",
        *files,
        "--allow-short-data",
        "--bank",
        write_bank(tmp_path / "bank.hdf", [9], [2]),
    )
    assert grbcoh("run", plan(tmp_path / "run", *words)) == 1
    assert f"L1 strain is missing, NaN or all zeros at GPS {scene.raw[1].start_gps + 20}" in capsys.readouterr().err
