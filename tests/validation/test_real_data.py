"""Real events, through the planner and the jobs."""

import pytest

from grbcoh.data.banks import read_bank
from grbcoh_jobs.settings import BankSettings
from support.runs import NO_POSTERIOR, plan, read_arrays, read_json, run_here, write_bank


def result(folder, strain, *words):
    """Without the posterior, which has tests of its own."""
    return read_json(
        run_here(plan(folder, "--strain", *strain, "--allow-short-data", "--open-box", *words, *NO_POSTERIOR)),
        "results/open-box.json",
    )


@pytest.mark.parametrize("preset", [(), ("--preset", "paper")])
def test_gw170814_in_three_detectors(samples, tmp_path, preset):
    bank = write_bank(tmp_path / "bank.hdf", [33.5], [28.0])
    burst = "--time", 1186741863, "--ra", 47.75, "--dec", -44.95
    found = result(
        tmp_path / "run", (samples / "strain/GW170814").iterdir(), *burst, "--bank", bank, "--f-low", 25, *preset
    )
    assert found["event"]["coherent_snr"] == pytest.approx(16.7 if preset else 16.2, abs=0.1)
    assert found["event"]["gps"] == pytest.approx(1186741861.53, abs=0.005, rel=0)
    if preset:  # the reference values are for a noise level that is not followed
        assert found["event"]["snr"] == pytest.approx({"H1": 9.2, "L1": 13.3, "V1": 4.2}, abs=0.7)
    assert (found["p_value"], found["simulated"]) == (None, False)


@pytest.mark.parametrize("own_bank", [True, False])
def test_grb_170817a_gives_gw170817(samples, tmp_path, own_bank):
    bank = ("--bank", samples / "banks/gw170817_single_template.hdf") if own_bank else ("--preset", "demo")
    event = result(tmp_path / "run", (samples / "strain/GW170817").iterdir(), "--grb", "170817A", *bank)["event"]
    assert event["gps"] == pytest.approx(1187008882.43, abs=0.005, rel=0)
    snrs = (30.5, 24.6) if own_bank else (29.2, 25.3)
    assert (event["coherent_snr"], event["reweighted_snr"]) == pytest.approx(snrs, abs=0.2)
    gates = {
        ifo: read_arrays(tmp_path / "run", f"work/strain/{ifo}-spectrum.h5")["gates_gps"].tolist()
        for ifo in ("H1", "L1")
    }
    assert gates == {"H1": [], "L1": [pytest.approx(1187008881.39, abs=0.02, rel=0)]}


def test_the_170817a_notice_finds_the_event_over_gbms_whole_patch(samples, tmp_path):
    words = (
        "--notice",
        samples / "notices/gbm_ground_170817A.xml",
        "--bank",
        samples / "banks/gw170817_single_template.hdf",
    )
    event = result(tmp_path / "run", [samples / "strain/GW170817"], *words)["event"]
    assert read_json(tmp_path / "run", "plan.json")["sky_points"] > 200
    assert event["gps"] == pytest.approx(1187008882.43, abs=0.02, rel=0)
    assert event["coherent_snr"] == pytest.approx(30.5, abs=0.2)


@pytest.mark.slow
def test_gw150914_is_the_same_from_frames_and_hdf5(samples, tmp_path):
    words = "--time", 1126259463, "--ra", 112.5, "--dec", -72.7, "--f-low", 25, "--polarization", "unrestricted"
    words += "--bank", write_bank(tmp_path / "bank.hdf", [38.0], [33.0]), "--sky-error", 5
    frames, hdf5 = (
        result(tmp_path / kind, (samples / "strain/GW150914").glob(f"*.{kind}"), *words)["event"]
        for kind in ("gwf", "hdf5")
    )
    assert frames == hdf5
    assert frames["gps"] == pytest.approx(1126259462.41, abs=0.02, rel=0)
    assert frames["coherent_snr"] == pytest.approx(24, rel=0.1)


@pytest.mark.parametrize(
    ("name", "count", "mass1", "approximant"),
    [
        ("H1L1-SMALL_TEST_BANK-1129383017-1371600.hdf", 1038, 4.233624, b"TaylorF2"),
        ("gw170817_single_template.hdf", 1, 1.4747539, b"IMRPhenomD"),
        ("bank_veto_bank.xml", 10, 38.90368, b"IMRPhenomD"),
        ("H1L1-TMPLTBANK-967593543-1209744.xml.gz", 9267, 1.0000002, b"TaylorF2"),
    ],
)
def test_sample_banks(samples, name, count, mass1, approximant):
    bank = read_bank(samples / "banks" / name, BankSettings(), 40)
    assert (len(bank), bank[0]["mass1"], bank[0]["approximant"]) == (count, pytest.approx(mass1), approximant)
