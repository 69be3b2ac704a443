"""GW170817 and GW190425 in GWOSC's own 32 s files, with the default ranking and band."""

import numpy as np
import pytest
from scipy import stats

from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.products import Run
from grbcoh_jobs.store import paths
from grbcoh_jobs.strain.inpainting import inpaint
from reference import lal_template
from support.runs import NO_POSTERIOR, plan, read_json, run_here, settings, write_bank

GW170817_MASSES, GW170817_GPS = (1.4433, 1.3121), 1187008882.43
NO_BANK_CHECK = settings(bank__verify_signals=0, bank__verify_precessing=0)


def narrow_bank(mass1, mass2):
    return settings(
        **{"bank__mass1_min": mass1[0], "bank__mass1_max": mass1[1]},
        **{"bank__mass2_min": mass2[0], "bank__mass2_max": mass2[1]},
    )


def to_the_report(folder, *words):
    run_here(plan(folder, *words, "--allow-short-data", "--open-box", *NO_BANK_CHECK), skip=())
    assert (folder / paths.page("open-box")).read_text().endswith("</html>")
    return read_json(folder, "results/open-box.json")


def plain_snr(run, ifo):
    """By a plain correlation, with LAL's template whitened, cut and gated as the data are; the best within 30 ms."""
    index = run.analysis.ifos.index(ifo)
    data, whitener = run.on_source_whitened()[index], run.whiteners[index]
    template = make_bank(*GW170817_MASSES, f_lower_hz=30, approximant="TaylorF2")[0]
    spectrum = lal_template(template, 256, 1000) * whitener.inverse_asd(256)
    first = data.index(GW170817_GPS)
    phases = []
    for phase in 1, 1j:
        waveform = data.with_samples(np.roll(np.fft.irfft(spectrum * phase), first)[: len(data.samples)])
        waveform.samples[data.samples == 0] = 0
        for start_gps, end_gps in run.spectrum(ifo)["gated_gps"]:
            inpaint(waveform, whitener, slice(data.index(start_gps), data.index(end_gps)))
        phases.append(waveform.samples / np.linalg.norm(waveform.samples))
    product = np.fft.fft(data.samples) * np.fft.fft(phases[0] - 1j * phases[1]).conj()
    finer = 8192 // data.rate_hz
    padded = np.insert(product, len(product) // 2, np.zeros((finer - 1) * len(product)))
    return finer * np.abs(np.fft.ifft(padded)[np.arange(-240, 240)]).max()


@pytest.mark.slow
def test_grb_170817a_from_its_name_to_its_distance(samples, tmp_path):
    words = "--grb", "170817A", "--strain", samples / "strain/GW170817-gwosc", *narrow_bank((1.37, 1.45), (1.3, 1.38))
    result = to_the_report(tmp_path / "run", *words)
    event, distance = result["event"], result["source"]["distance_mpc"]
    assert event["gps"] == pytest.approx(GW170817_GPS, abs=0.02, rel=0)
    assert event["reweighted_snr"] > 27
    assert max(event["single_chisq"].values()) < 1.6
    for ifo in "H1", "L1":
        assert event["snr"][ifo] == pytest.approx(plain_snr(Run.open(tmp_path / "run"), ifo), rel=0.02)
    nearest_mpc, farthest_mpc = distance["any_inclination"]["interval_90"]
    assert 20 < nearest_mpc < 40 < farthest_mpc < 60
    assert result["verdict"] == "significant"


def test_gw190425_in_one_detector(samples, tmp_path):
    words = "--time", 1240215504, "--ra", 240, "--dec", 20, "--strain", samples / "strain/GW190425"
    event = to_the_report(tmp_path / "run", *words, *narrow_bank((1.68, 1.76), (1.66, 1.74)))["event"]
    assert event["arrival_gps"]["L1"] == pytest.approx(1240215503.018, abs=0.02, rel=0)
    assert event["reweighted_snr"] == pytest.approx(11, abs=1)
    assert event["single_chisq"]["L1"] < 1.6
    assert "nothing says whether it is a signal" in (tmp_path / "run" / paths.page("open-box")).read_text()


@pytest.mark.parametrize("lasts_s", [1, 4, 16])
def test_a_veto_on_gw170817s_glitch_costs_its_seconds(samples, tmp_path, lasts_s):
    (veto := tmp_path / "L1-CAT2.txt").write_text(f"{1187008882 - lasts_s} 1187008882\n")
    words = "--grb", "170817A", "--strain", samples / "strain/GW170817-gwosc", "--vetoes", veto, "--allow-short-data"
    words += "--bank", write_bank(tmp_path / "bank.hdf", *np.transpose([GW170817_MASSES]), approximant=[b"TaylorF2"])
    folder = run_here(plan(tmp_path / "run", *words, "--open-box", *NO_POSTERIOR))
    result = read_json(folder, "results/open-box.json")
    assert any("is gated there, not dropped" in each for each in result["warnings"])
    event = result["event"]
    assert event["snr"]["L1"] == pytest.approx(plain_snr(Run.open(folder), "L1"), rel=0.02)
    assert max(event["single_chisq"].values()) < stats.chi2.isf(0.01, 30) / 30
    assert event["reweighted_snr"] > 0.9 * event["coherent_snr"]
