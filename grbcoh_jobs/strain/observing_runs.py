"""Observing runs, and the LALSimulation noise curve that stands for each detector in each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import lal
import lalsimulation
import numpy as np

from grbcoh_jobs.settings import Ifo, ObservingRun
from grbcoh_jobs.strain.series import STRAIN_UNIT

# Some curves are tables that start here.
LOWEST_MODELLED_HZ = 9.5
# Seismic walls rise without end in the models; real data level off, and so must anything that is to be filtered.
PSD_DYNAMIC_RANGE = 1e8
# Initial Virgo fell short of its design curve. With this much more noise it adds a tenth to the SNR of a signal
# from GRB 100928A, as the paper says it did.
INITIAL_VIRGO_AMPLITUDE = 2.6


@dataclass(frozen=True)
class Run:
    """The curves are published models near each run's sensitivity, not its measured noise.

    They also stand for the engineering run that led into it, and lasted ``engineering_s``.
    """

    start_gps: int
    usual_ifos: tuple[Ifo, ...]
    ligo: str
    virgo: str
    kagra: str = "KAGRAOpeningSensitivityT1600593"
    geo: str = "GEOHF"
    virgo_amplitude: float = 1
    engineering_s: int = 0


RUNS: dict[ObservingRun, Run] = {
    "S5": Run(815_155_213, ("H1", "L1", "V1"), "iLIGOSRD", "Virgo", geo="GEO", virgo_amplitude=INITIAL_VIRGO_AMPLITUDE),
    "S6": Run(930_960_015, ("H1", "L1", "V1"), "iLIGOSRD", "Virgo", geo="GEO", virgo_amplitude=INITIAL_VIRGO_AMPLITUDE),
    "O1": Run(
        1_126_051_217,
        ("H1", "L1"),
        "aLIGOEarlyHighSensitivityP1200087",
        "AdVEarlyLowSensitivityP1200087",
        engineering_s=2_192_400,
    ),
    "O2": Run(
        1_164_556_817,
        ("H1", "L1", "V1"),
        "aLIGOMidLowSensitivityP1200087",
        "AdVEarlyLowSensitivityP1200087",
        engineering_s=1_382_400,
    ),
    "O3": Run(
        1_238_166_018, ("H1", "L1", "V1"), "aLIGOaLIGOO3LowT1800545", "AdVO3LowT1800545", engineering_s=2_415_600
    ),
    "O4": Run(1_368_975_618, ("H1", "L1", "V1"), "aLIGO175MpcT1800545", "AdVO3LowT1800545", engineering_s=2_419_200),
    "O5": Run(
        1_514_764_818,
        ("H1", "L1", "V1", "K1"),
        "aLIGOAPlusDesignSensitivityT1800042",
        "AdVDesignSensitivityP1200087",
        "KAGRA128MpcT1800545",
    ),
}


def run_at(gps: float) -> ObservingRun:
    """The last run that had started by then, its engineering run included; or else the first."""
    started: list[ObservingRun] = [name for name, run in RUNS.items() if run.start_gps - run.engineering_s <= gps]
    return started[-1] if started else "S5"


def is_initial_era(gps: float) -> bool:
    return run_at(gps) in ("S5", "S6")


def model_psd(ifo: str, run: ObservingRun, length_s: int, rate_hz: int) -> np.ndarray:
    """One-sided PSD, in `STRAIN_UNIT` squared per Hz, at multiples of ``1 / length_s`` Hz up to the Nyquist."""
    return _model_psd(ifo, run, length_s, rate_hz).copy()


@lru_cache(maxsize=32)
def _model_psd(ifo: str, run: ObservingRun, length_s: int, rate_hz: int) -> np.ndarray:
    curves = RUNS[run]
    by_site = {"H": curves.ligo, "L": curves.ligo, "V": curves.virgo, "K": curves.kagra, "G": curves.geo}
    name = f"SimNoisePSD{by_site[ifo[0]]}"
    bins = length_s * rate_hz // 2 + 1
    series = lal.CreateREAL8FrequencySeries("psd", 0, 0, 1 / length_s, lal.DimensionlessUnit, bins + 1)
    if hasattr(lalsimulation, f"{name}Ptr"):
        lalsimulation.SimNoisePSD(series, LOWEST_MODELLED_HZ, getattr(lalsimulation, f"{name}Ptr"))
    else:
        getattr(lalsimulation, name)(series, LOWEST_MODELLED_HZ)
    psd = series.data.data[:bins] / STRAIN_UNIT**2
    psd[: int(LOWEST_MODELLED_HZ * length_s) + 1] = psd[int(LOWEST_MODELLED_HZ * length_s) + 1]
    amplitude = {"H2": 2, "V1": curves.virgo_amplitude}.get(ifo, 1)  # H2's arms were half as long
    return amplitude**2 * np.minimum(psd, PSD_DYNAMIC_RANGE * psd[100 * length_s])
