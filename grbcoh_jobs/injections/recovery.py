"""Searching for one injection at a time, in a private copy of the strain around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from grbcoh_jobs.analysis import Analysis
from grbcoh_jobs.background.slides import touches_veto
from grbcoh_jobs.bank.templates import chirp_mass, durations_s
from grbcoh_jobs.injections.signals import detector_signals
from grbcoh_jobs.search.engine import CoherentSearch, Trials
from grbcoh_jobs.search.filter import FILTER_PAD_S
from grbcoh_jobs.search.ranking import Standings
from grbcoh_jobs.search.triggers import Cut, trigger_dtype
from grbcoh_jobs.settings import SearchSettings
from grbcoh_jobs.strain.bandpass import band_pass
from grbcoh_jobs.strain.drift import remove_drift
from grbcoh_jobs.strain.gating import ChirpRecogniser, gate_and_whiten
from grbcoh_jobs.strain.series import TimeSeries
from grbcoh_jobs.strain.simulation import optimal_snr
from grbcoh_jobs.strain.whitening import Whitener

# A trigger this near to an injection's merger counts as finding it.
WINDOW_S = 0.5
# Half-width, in log chirp mass, of the templates tried for a 1.4 + 1.4 binary. It grows as chirp time shrinks.
NARROW_HALF_WIDTH = 0.02
NARROW_HALF_WIDTH_MAX = 0.6
FEWEST_TEMPLATES = 50
# A signal this loud rings, and has to be tested in, every template of its window; the far ones do not win.
LOUD_SNR = 12
WINDOW_PARTS = 6


def recovery_dtype(detectors: int) -> np.dtype:
    """``trigger`` is the survivor; failing that the loudest that was cut; failing that zeros."""
    flags = [(name, np.bool_) for name in ("vetoed", "gated")]
    return np.dtype([("optimal_snr", np.float32, (detectors,)), *flags, ("trigger", trigger_dtype(detectors))])


def templates_near(injection: np.void, bank: np.ndarray, window: float) -> np.ndarray:
    """The templates to try, nearest in chirp mass first, so that an early good match prunes the rest."""
    mass = float(chirp_mass(injection["mass1"], injection["mass2"]))
    distance = np.abs(np.log(chirp_mass(bank["mass1"], bank["mass2"]) / mass))
    half_width = window * min(NARROW_HALF_WIDTH * (mass / 1.22) ** (5 / 3), NARROW_HALF_WIDTH_MAX)
    return bank[np.argsort(distance, kind="stable")[: max(FEWEST_TEMPLATES, np.sum(distance <= half_width))]]


def search_outwards(
    search: CoherentSearch, whitened: Sequence[TimeSeries], window: Trials, templates: np.ndarray
) -> Standings:
    """Try ``templates`` part by part, and stop at a part that adds nothing to a loud survivor."""
    standings = Standings(1, len(whitened))
    part = size = max(FEWEST_TEMPLATES, math.ceil(len(templates) / WINDOW_PARTS))
    while len(templates):
        before = standings.loudest["reweighted_snr"][0]
        search.run(whitened, window, templates[:size], standings)
        if LOUD_SNR <= standings.loudest["reweighted_snr"][0] == before:
            break
        rings = max(standings.loudest["coherent_snr"][0], standings.loudest_cut["coherent_snr"][0]) >= LOUD_SNR
        templates, size = templates[size:], part if rings else len(templates)  # each part transforms the data anew
    return standings


class InjectionSearch:
    """Adds a signal to off-source strain, then gates, whitens and searches it as the background was.

    The PSD is the one measured without injections, and no injection meets another.
    """

    def __init__(
        self,
        analysis: Analysis,
        search_with: Callable[[SearchSettings], CoherentSearch],
        whiteners: Sequence[Whitener],
        read_strain: Callable[[int, int], list[TimeSeries]],
        bank: np.ndarray,
    ) -> None:
        self._analysis, self._whiteners, self._read_strain, self._bank = analysis, whiteners, read_strain, bank
        settings = analysis.settings.search
        self._search = search_with(settings)
        self._lenient_search = search_with(
            settings.model_copy(update={"detectors_above_threshold": 1, "single_threshold": 0})
        )
        self._chirps = [ChirpRecogniser(whitener, analysis.chirp_mass_range, settings) for whitener in whiteners]

    def conditioned(
        self, injection: np.void, approximant: str, templates: np.ndarray
    ) -> tuple[list[TimeSeries], np.void]:
        """Whitened strain around an injection, and its record, still without a trigger."""
        analysis, settings = self._analysis, self._analysis.settings
        result, drift_window_s = (
            np.zeros(1, recovery_dtype(len(analysis.ifos)))[0],
            settings.conditioning.drift_window_s,
        )
        longest = templates[[np.argmin(chirp_mass(templates["mass1"], templates["mass2"]))]]
        pad_s = max(2 * FILTER_PAD_S, drift_window_s // 2)
        start_gps, end_gps = (
            int(injection["gps"] - 1.02 * durations_s(longest)[0]) - pad_s - 1,
            int(injection["gps"]) + pad_s + 2,
        )
        band_hz, rate_hz = (settings.search.f_low_hz, settings.search.f_high_hz), 2 * settings.search.sample_rate_hz
        signals = detector_signals(injection, approximant, self._search.network, settings.search.f_low_hz, rate_hz)

        whitened = []
        for index, strain in enumerate(self._read_strain(start_gps, end_gps)):
            whitener, given_gates = self._whiteners[index], analysis.timeline.gates.get(analysis.ifos[index], ())
            signal = band_pass(
                signals[index].between, min(start_gps, signals[index].start_gps), end_gps, settings.search
            )
            result["optimal_snr"][index] = optimal_snr(signal, whitener.inverse_asd(16) ** 2, band_hz)
            strain.add(signal)
            series, gates = gate_and_whiten(
                strain.faded(), whitener, self._chirps[index], settings.conditioning, given_gates
            )
            remove_drift(series, whitener, drift_window_s)
            result["gated"] |= np.any(np.abs(gates - injection["gps"]) < 1)
            whitened.append(series)
        return whitened, result

    def recover(self, injection: np.void, approximant: str) -> np.void:
        analysis = self._analysis
        templates = templates_near(injection, self._bank, analysis.settings.injections.template_window)
        whitened, result = self.conditioned(injection, approximant, templates)
        window = Trials.single(injection["gps"] - WINDOW_S / 2, WINDOW_S, len(analysis.ifos))
        vetoes = [veto for ifo in analysis.ifos for veto in analysis.timeline.vetoes.get(ifo, ())]
        result["vetoed"] = touches_veto(np.array([injection["gps"]]), 0, vetoes)[0]
        if not result["vetoed"]:
            result["trigger"] = self._loudest(whitened, window, templates)
        return result

    def _loudest(self, whitened: list[TimeSeries], window: Trials, templates: np.ndarray) -> np.void:
        standings = search_outwards(self._search, whitened, window, templates)
        for trigger in standings.loudest[0], standings.loudest_cut[0]:
            if trigger["coherent_snr"] > 0:
                return trigger
        # Nothing at all: see whether only the single-detector thresholds stood in the way.
        standings = self._lenient_search.run(whitened, window, templates[:FEWEST_TEMPLATES])
        trigger = max(standings.loudest[0], standings.loudest_cut[0], key=lambda each: each["coherent_snr"])
        trigger["cut"] = Cut.SINGLE_DETECTOR if trigger["coherent_snr"] > 0 else Cut.NONE
        return trigger
