"""Gating spares the loud signals of whatever bank is searched."""

import numpy as np
import pytest

from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.bank.region import chirp_mass_bands, draw_probes
from grbcoh_jobs.store.analysis import Analysis
from grbcoh_jobs.strain.gating import gate
from grbcoh_jobs.strain.levelling import level
from support.glitchy_scenes import ADVANCED
from support.runs import plan, write_bank
from support.scenes import GPS, Scene


def recogniser(folder, *words):
    analysis = Analysis.load(plan(folder, "--grb", "190425A", "--ifos", "H1", "L1", "--injections", 0, *words))
    return analysis, ChirpRecogniser.of_run(analysis, Scene(("H1",), 1, "O3", None, 30).whiteners[0])


@pytest.fixture(scope="module")
def advanced(tmp_path_factory):
    return recogniser(tmp_path_factory.mktemp("spared") / "run")


def kept_share(chirps, snr, masses, spin):
    silent, scene = Scene(("H1",), 90, "O3", None, 30), Scene(("H1",), 90, "O3", 0, 30)
    silent.inject(snr, GPS - 10, masses=masses, spin1=(0, 0, spin), approximant="IMRPhenomXAS")
    scene.raw[0].samples[:] += silent.raw[0].samples
    (waveform,), (whitened,) = silent.whitened(), scene.whitened()
    before = whitened.samples @ waveform.samples
    gate(whitened, scene.whiteners[0], chirps, ADVANCED)
    level(whitened, scene.whiteners[0], chirps, ADVANCED)
    return whitened.samples @ waveform.samples / before


@pytest.mark.parametrize("spin", [-0.98, 0.98])
@pytest.mark.parametrize("snr", [100, 1000])
def test_the_default_banks_corners_are_spared(advanced, snr, spin):
    assert kept_share(advanced[1], snr, (24, 1.1), spin) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_default_banks_whole_region_is_spared(advanced):
    (analysis, chirps), rng = advanced, np.random.default_rng(0)
    for band in chirp_mass_bands(analysis.settings.bank):
        for each in draw_probes(analysis.settings.bank, band, 30, 3, rng):
            binary = (float(each["mass1"]), float(each["mass2"])), float(each["spin1z"])
            assert kept_share(chirps, rng.choice([100, 300, 1000]), *binary) == pytest.approx(1, abs=0.05), binary


def test_a_users_own_bank_is_spared(tmp_path):
    bank = write_bank(tmp_path / "bank.hdf", [60.0], [1.5], spin1z=[-0.95])
    assert kept_share(recogniser(tmp_path / "run", "--bank", bank)[1], 1000, (60, 1.5), -0.95) > 0.95
