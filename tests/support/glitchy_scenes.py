"""Scenes with glitches and loud noise, conditioned as the advanced preset does."""

import numpy as np
from scipy import signal

from grbcoh_jobs.bank.chirps import ChirpRecogniser
from grbcoh_jobs.bank.templates import make_bank
from grbcoh_jobs.search.trials import Trials
from grbcoh_jobs.settings import ConditioningSettings
from grbcoh_jobs.strain.gating import gate
from grbcoh_jobs.strain.levelling import level
from grbcoh_jobs.strain.series import TimeSeries
from support.scenes import GPS, NO_CUTS, Scene

ADVANCED = ConditioningSettings(drift_window_s=32, fit_glitches=True)


def conditioned(scene, settings=ADVANCED, gates=None):
    whitened = scene.whitened()
    for ifo, series, whitener in zip(scene.ifos, whitened, scene.whiteners, strict=True):
        chirps = ChirpRecogniser(whitener, (0.87, 7), scene.settings())
        gate(series, whitener, chirps, settings, (gates or {}).get(ifo, ()))
        level(series, whitener, chirps, settings)
    return whitened


def noise_burst(scene, start_gps, duration_s, band_hz, gain):
    """The detector's own noise, from another time, raised in one band."""
    other = scene.detectors[0].read(int(GPS) + 1000, int(GPS) + 1016)
    samples = signal.sosfiltfilt(signal.butter(4, band_hz, "band", fs=other.rate_hz, output="sos"), other.samples)
    position = (np.arange(len(samples)) / other.rate_hz + int(start_gps) - 4 - start_gps) / duration_s
    return TimeSeries(
        gain * samples * np.sqrt(np.sin(np.pi * position.clip(0, 1)).clip(0)), int(start_gps) - 4, other.rate_hz
    )


def make_louder(scene, gain, start_s=-12, end_s=4):
    for raw in scene.raw:
        times_s = raw.start_gps - GPS + np.arange(len(raw.samples)) / raw.rate_hz
        inside = np.minimum(times_s - start_s, end_s - times_s).clip(0, 0.5) / 0.5
        raw.samples[:] *= 1 + (gain - 1) * np.sin(np.pi / 2 * inside) ** 2


def signal_alone(masses, ifos=("H1",), duration_s=80):
    scene = Scene(ifos, duration_s, "O3", None, 30)
    scene.inject(1, masses=masses, approximant="IMRPhenomD")
    return scene


def loudest(scene, whitened, masses):
    bank = make_bank(*masses, f_lower_hz=30, approximant="IMRPhenomD")
    search = scene.search(ranking="likelihood", **NO_CUTS)
    return search.run(whitened, Trials.single(GPS - 0.5, 1, len(whitened)), bank).best(0)
