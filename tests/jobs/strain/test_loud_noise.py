"""Noise that is many times louder for some seconds, and windows that cannot be searched."""

import numpy as np
import pytest

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import ConditioningSettings
from support.glitchy_scenes import ADVANCED, conditioned, loudest, make_louder, signal_alone
from support.runs import NO_POSTERIOR, PAGES, plan, read_arrays, read_json, run_here, settings, write_bank, write_gwosc
from support.scenes import DEC_DEG, GPS, RA_DEG, Scene, simulated_noise

MASSES = 10, 1.4


@pytest.mark.parametrize("conditioning", [ADVANCED, ConditioningSettings()], ids=["advanced", "paper"])
@pytest.mark.parametrize("gain", [5, 20])
def test_a_signal_keeps_its_snr_in_loud_noise(gain, conditioning):
    silent, found = signal_alone(MASSES), []
    for seed in range(4):
        scene = Scene(("H1",), 80, "O3", seed, 30)
        make_louder(scene, gain)
        scene.raw[0].samples[:] += 17 * gain * silent.raw[0].samples
        found.append(loudest(scene, whitened := conditioned(scene, conditioning), MASSES))
        assert not any(each.is_gap for each in whitened[0].weighting.holes)
    assert np.mean([each["coherent_snr"] for each in found]) == pytest.approx(17, abs=1.5)
    assert np.mean([each["bins_chisq"] for each in found]) < 1.4


@pytest.mark.parametrize("gain", [5, 20])
def test_loud_noise_gives_snrs_of_unit_variance(gain):
    scene = Scene(("H1",), 80, "O3", 0, 30)
    make_louder(scene, gain, -20, -5)
    bank, trial = make_bank([1.4, 10, 25], [1.4, 1.4, 3], f_lower_hz=30), Trials.single(GPS - 25, 25, 1)
    for each in scene.search().filter_bank(conditioned(scene), trial, bank):
        powers = np.abs(each.snr_at(0, 0, np.arange(0, 25 * 4096, 8))) ** 2
        assert powers[5 * 512 : 20 * 512].mean() == pytest.approx(2, rel=0.15)
        assert powers.max() < 5.5**2


def test_a_glitch_in_loud_noise_is_still_gated():
    scene = Scene(("H1",), 80, "O3", 0, 30)
    make_louder(scene, 5)
    scene.raw[0].add(scene.detectors[0].glitch(GPS - 4, 1000, 100, 5, 0))
    (gate,) = (each for each in conditioned(scene)[0].weighting.holes if each.is_gap)
    assert (gate.start_gps - GPS, gate.end_gps - GPS) == pytest.approx((-4.125, -3.875), abs=0.1)


def open_box(tmp_path, gain, snr=0, skip=()):
    scene = Scene(("H1", "L1"), 420, "O3", None, 30)
    scene.raw = [simulated_noise(ifo, "O3", int(GPS) - 210, int(GPS) + 210) for ifo in scene.ifos]
    make_louder(scene, gain, -16, 6)
    if snr:
        scene.inject(snr * gain, GPS - 1, masses=MASSES, approximant="IMRPhenomD")
    files = [write_gwosc(tmp_path / f"{ifo}.hdf5", ifo, raw) for ifo, raw in zip(scene.ifos, scene.raw, strict=True)]
    words = "--time", GPS, "--ra", RA_DEG, "--dec", DEC_DEG, "--preset", "advanced", "--strain", *files, "--open-box"
    words += "--bank", write_bank(tmp_path / "bank.hdf", *np.transpose([MASSES])), "--injections", 0, "--long-slides", 0
    words += "--allow-short-data", *NO_POSTERIOR, *settings(bank__verify_signals=0)
    return read_json(run_here(plan(tmp_path / "run", *words), skip=skip), "results/open-box.json")


def test_a_signal_in_loud_noise_is_found_by_a_run(tmp_path):
    result = open_box(tmp_path, 5, snr=17, skip=PAGES)
    assert result["event"]["gps"] == pytest.approx(GPS - 1, abs=0.02, rel=0)
    assert result["event"]["reweighted_snr"] == pytest.approx(17, abs=2.5)
    assert not len(read_arrays(tmp_path / "run", "work/strain/H1-spectrum.h5")["gates_gps"])
    assert (result["not_searched"], result["on_source_noise"]["is_typical"]) == (None, False)


def test_a_window_in_deafening_noise_has_no_p_value(tmp_path):
    result = open_box(tmp_path, 100)
    assert all(f"{ifo}'s noise is over 20 times as loud" in result["not_searched"] for ifo in ("H1", "L1"))
    assert (result["verdict"], result["p_value"]) == ("none", None)
    assert "not searched" in (tmp_path / "run/report/open-box.html").read_text()
